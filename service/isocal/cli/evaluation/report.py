"""A replay as one HTML file."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from isocal.calibration.record import Floats
from isocal.cli.common import counted
from isocal.cli.evaluation.charts import Axis, Series, chart
from isocal.cli.evaluation.findings import IMPORTANCE_KEY, Findings
from isocal.cli.evaluation.replay import Replay

_CURVE_POINTS = 300


def render_report(findings: Findings, name: str, scores: Floats, skipped: int) -> str:
    """`name` is the log's, `scores` a sample of it, and `skipped` its count of bad rows."""
    replay = findings.replay
    warnings = findings.warnings + [f"This leaves out {counted(skipped, 'bad row')}."] * (
        skipped > 0
    )
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return Template(template).substitute(
        name=escape(name),
        effect=findings.effect,
        verdict=escape(findings.verdict),
        remarks=_paragraphs("warning", warnings) + _paragraphs("note", findings.notes),
        methods=_table(*findings.methods_table()),
        loss=findings.loss_name,
        ranking=_ranking(findings),
        values=_values(findings),
        charts=_reliability(replay) + _curves(replay, scores) + _gains(replay, findings.loss_name),
    )


def _paragraphs(style: str, texts: Iterable[str]) -> str:
    return "".join(f'<p class="{style}">{escape(text)}</p>' for text in texts)


def _ranking(findings: Findings) -> str:
    if not findings.fields:
        return ""
    return (
        f"<figure><h2>The fields that matter most</h2>{_table(*findings.fields_table())}"
        f"<figcaption>{escape(IMPORTANCE_KEY)}</figcaption></figure>"
    )


def _values(findings: Findings) -> str:
    if not findings.fields:
        return ""
    header, rows = findings.values_table()
    return (
        '<section class="values"><h2>Where the raw scores are most wrong</h2>'
        f"{_table(header, rows) if rows else ''}{_paragraphs('key', [findings.values_key])}"
        "</section>"
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join(f"<tr>{_cells('td', row)}</tr>" for row in rows)
    return (
        f'<div class="scroll"><table><thead><tr>{_cells("th", header)}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _reliability(replay: Replay) -> str:
    series = []
    for name in (replay.baseline, replay.config.method):
        groups = replay.tally.groups(name)
        points = [(group.predicted, group.observed) for group in groups]
        series.append(Series(name, name, points, [(group.low, group.high) for group in groups]))
    values = [value for each in series for point in each.points for value in point]
    values += [group.high for group in groups]
    is_rate = replay.config.label_type == "probability"
    x, y = (Axis.spanning(title, values, rates=is_rate) for title in ("predicted", "observed"))
    return chart(
        "Predicted against observed",
        "Each point is a group of rows with similar scores, and its bar a 95% interval. Right "
        "predictions lie on the diagonal. A group with no clicks sits at the lower edge.",
        x,
        y,
        [Series("perfect", "guide", [(x.low, x.low), (x.high, x.high)]), *series],
    )


def _curves(replay: Replay, sample: Floats) -> str:
    config = replay.config
    ends = np.quantile(sample, [0.001, 0.1, 0.5, 0.9, 1]).tolist()
    x = Axis.spanning("score", ends, rates=config.score_type == "probability")
    spacing = np.geomspace if x.is_log else np.linspace
    scores = spacing(max(x.low, ends[0]), ends[-1], _CURVE_POINTS)
    curves = {name: each.curve()(scores) for name, each in replay.curves.items()}
    series = [
        Series(name, name, list(zip(scores.tolist(), values.tolist(), strict=True)))
        for name, values in curves.items()
    ]
    values = curves[config.method].tolist()
    if config.score_type == config.label_type:
        series.insert(0, Series("unchanged", "guide", [(s, s) for s in scores.tolist()]))
        values += scores.tolist()
    y = Axis.spanning("prediction", values, rates=config.label_type == "probability")
    caption = "What each method had learned by the end of the log, for all traffic together."
    return chart("The curves", caption, x, y, series)


def _gains(replay: Replay, loss_name: str) -> str:
    rows = [count for count, _ in replay.progress]
    gains = {name: [own[name] for _, own in replay.progress] for name in replay.methods}
    # The first few batches swing widely, and would flatten the rest.
    settled = [gain for each in gains.values() for gain in each[len(each) // 5 :]]
    series = [Series(replay.baseline, "guide", [(0, 0), (rows[-1], 0)])]
    series += [Series(name, name, list(zip(rows, g, strict=True))) for name, g in gains.items()]
    return chart(
        "Gain as the log goes on",
        f"The share of {loss_name} saved so far; higher is better. Early values "
        "beyond the axis are drawn at its edge.",
        Axis.spanning("rows", [0, rows[-1]]),
        Axis.spanning("gain", [0, *settled], in_percent=True),
        series,
    )
