"""A curve as an ONNX model: float64 `score` in, float64 `prediction` out."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from isocal.formats.errors import import_extra

if TYPE_CHECKING:
    from isocal.calibration.curve import Curve

# Old enough for the runtimes that are deployed, and they have all that is needed in float64.
_OPSET = 13
_IR_VERSION = 7


def export_onnx(curve: "Curve") -> bytes:
    graph = _Graph(import_extra("onnx", "onnx", "Exporting ONNX"))
    op, constant = graph.op, graph.constant
    zero, one = constant(0.0), constant(1.0)

    at = "score"
    if curve.input_scale == "logit":
        at = graph.clip(at, zero, one)
        at = op("Log", op("Div", at, op("Sub", one, at)))
    at = graph.clip(at, constant(curve.x[0]), constant(curve.x[-1]))

    # The last knot begins a flat piece, so that a curve of one knot is no special case.
    x = constant(curve.x)
    widths = constant(np.append(np.diff(curve.x), 1.0))
    rises = constant(np.append(np.diff(curve.y), 0.0))
    left = _search(graph, x, curve.x.size, at)
    share = op("Div", op("Sub", at, op("Gather", x, left)), op("Gather", widths, left))
    rise = op("Mul", share, op("Gather", rises, left))
    value = op("Add", op("Gather", constant(curve.y), left), rise)

    if curve.output_scale == "logit":
        # Runtimes approximate Sigmoid, which loses the small rates that clicks have.
        value = op("Div", one, op("Add", one, op("Exp", op("Neg", value))))
    return graph.serialize(value)


def _search(graph: "_Graph", x: str, knots: int, at: str) -> str:
    """The index of the last knot not above `at`. ONNX has no search, so it is unrolled."""
    left, span = graph.constant(0), knots
    while span > 1:
        half = span // 2
        middle = graph.op("Add", left, graph.constant(half))
        is_before = graph.op("Less", at, graph.op("Gather", x, middle))
        left = graph.op("Where", is_before, left, middle)
        span -= half
    return left


class _Graph:
    """Collects nodes and constants, and names their values."""

    def __init__(self, onnx: Any) -> None:
        self._onnx = onnx
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def constant(self, value: ArrayLike) -> str:
        name = f"constant_{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.asarray(value), name))
        return name

    def op(self, kind: str, *inputs: str) -> str:
        name = f"{kind.lower()}_{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(kind, inputs, [name]))
        return name

    def clip(self, value: str, low: str, high: str) -> str:
        """Unlike Clip, this passes NaN on in every runtime."""
        value = self.op("Where", self.op("Less", value, low), low, value)
        return self.op("Where", self.op("Less", high, value), high, value)

    def serialize(self, result: str) -> bytes:
        helper = self._onnx.helper
        score, prediction = (
            helper.make_tensor_value_info(name, self._onnx.TensorProto.DOUBLE, ["rows"])
            for name in ("score", "prediction")
        )
        nodes = [*self._nodes, helper.make_node("Identity", [result], ["prediction"])]
        used = {name for node in nodes for name in node.input}
        constants = [constant for constant in self._constants if constant.name in used]
        model = helper.make_model(
            helper.make_graph(nodes, "curve", [score], [prediction], constants),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="isocal",
        )
        return bytes(model.SerializeToString())
