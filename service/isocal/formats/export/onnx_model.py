"""A curve, or a whole model, as ONNX: `score` and any names in, and `prediction` out."""

from typing import NamedTuple

import numpy as np

from isocal.calibration.curve import Curve
from isocal.calibration.fields.backbone import MOST_SHIFT, Backbone
from isocal.calibration.fields.frame import NODES
from isocal.calibration.record import Floats
from isocal.formats.export.effects import LEAST_TILT, REACH, EffectTables, Table
from isocal.formats.export.onnx_graph import Graph
from isocal.formats.tensor_names import tensor_of


class _Totals(NamedTuple):
    """Each row's sums, its segment's slot if the model has segments, and whether any was found."""

    level: str
    tilt: str
    segment: str | None
    is_known: str


def export_onnx(
    curve: Curve, tables: EffectTables | None = None, *, float32: bool = False, note: str = ""
) -> bytes:
    graph = Graph(float32=float32)
    op, at = graph.op, graph.numbers("score")
    if curve.input_scale == "logit":
        at = graph.clip(at, 0.0, 1.0)
        at = op("Log", op("Div", at, op("Sub", 1.0, at)))

    left, right, share = _locate(graph, curve.x, at)
    value = _between(graph, graph.take(curve.y, left), graph.take(curve.y, right), share)
    if tables:
        segments = tables.segments.with_other_spellings()
        totals = _totals(graph, tables, segments)
        left, right, share = _locate(graph, tables.backbone.x, at)
        start, end = (_moved(graph, tables.backbone, totals, segments, k) for k in (left, right))
        value = op("Where", totals.is_known, _between(graph, start, end, share), value)
    return graph.serialize(_sigmoid(graph, value) if curve.output_scale == "logit" else value, note)


def _locate(graph: Graph, x: Floats, at: str) -> tuple[str, str, str]:
    """The knots on each side of `at`, and how far it lies from the first to the second.

    ONNX has no search, so it is unrolled. The last knot begins a flat piece, which ends at itself.
    """
    op, knots, at = graph.op, graph.constant(x), graph.clip(at, x[0], x[-1])
    left, span = graph.constant(0), x.size
    while span > 1:
        half = span // 2
        middle = op("Add", left, half)
        left = op("Where", op("Less", at, op("Gather", knots, middle)), left, middle)
        span -= half
    width = graph.take(np.append(np.diff(x), 1.0), left)
    share = op("Div", op("Sub", at, op("Gather", knots, left)), width)
    return left, op("Min", op("Add", left, 1), x.size - 1), share


def _between(graph: Graph, start: str, end: str, share: str) -> str:
    return graph.op("Add", start, graph.op("Mul", share, graph.op("Sub", end, start)))


def _sigmoid(graph: Graph, value: str) -> str:
    """Runtimes approximate Sigmoid, which loses the small rates that clicks have."""
    return graph.op("Div", 1.0, graph.op("Add", 1.0, graph.op("Exp", graph.op("Neg", value))))


def _totals(graph: Graph, tables: EffectTables, segments: Table) -> _Totals:
    op, backbone = graph.op, tables.backbone
    level, tilt = graph.constant(backbone.level), graph.constant(backbone.tilt)
    segment, is_known = None, graph.constant(False)
    if segments.names:
        segment = graph.slots("segment", segments.names)
        is_known = op("Less", segment, len(segments.names))
    for field, table in tables.fields.items():
        names, rows = table.with_other_spellings()
        slots = graph.slots(tensor_of(field), names)
        level = op("Add", level, graph.take(np.append(rows[:, 0], 0.0), slots))
        tilt = op("Add", tilt, graph.take(np.append(rows[:, 1], 0.0), slots))
        is_known = op("Or", is_known, op("Less", slots, len(names)))
    return _Totals(level, tilt, segment, is_known)


def _moved(graph: Graph, backbone: Backbone, totals: _Totals, segments: Table, knot: str) -> str:
    """Each row's `knot` as its effects move it, by the rule in `calibration.fields.backbone`."""
    op, frame = graph.op, backbone.frame
    reach = REACH * frame.spread
    distance = graph.take((backbone.log_odds - frame.centre).clip(-reach, reach), knot)
    slope = graph.at_least(op("Div", totals.tilt, frame.spread), LEAST_TILT)
    value = op("Add", graph.take(backbone.log_odds, knot), op("Mul", slope, distance))
    if totals.segment:
        *nodes, share = _locate(graph, frame.centre + frame.spread * NODES, value)
        effects = np.append(segments.rows, np.zeros(NODES.size))
        first = op("Mul", totals.segment, NODES.size)
        start, end = (graph.take(effects, op("Add", first, node)) for node in nodes)
        value = op("Add", value, _between(graph, start, end, share))
    value = op("Add", value, graph.clip(totals.level, -MOST_SHIFT, MOST_SHIFT))
    if backbone.curve.output_scale == "logit":
        return value
    value = op("Add", frame.link.low, op("Mul", frame.link.span, _sigmoid(graph, value)))
    return graph.clip(op("Add", value, graph.take(backbone.carry, knot)), *backbone.bounds)
