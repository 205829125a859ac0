"""What a replay shows: in sentences, as tables and as JSON."""

from dataclasses import asdict, dataclass
from decimal import Decimal
from shlex import quote
from typing import Any

import numpy as np

from isocal.calibration.quality.statistics import FEWEST_OBSERVATIONS, Effect, normal_quantile
from isocal.calibration.reports.fields import FieldReport, ValueReport
from isocal.cli.common import counted
from isocal.cli.evaluation.hints import Hint
from isocal.cli.evaluation.replay import AVERAGE, Hold, Replay
from isocal.cli.evaluation.survey import Lateness
from isocal.cli.inspect import value_row

Table = tuple[list[str], list[list[str]]]

IMPORTANCE_KEY = "Importance is the typical size of a field's effects, in log-odds."
_BASELINES = {"raw": "the raw scores", AVERAGE: "predicting the average"}
_HOLDS_TOLD = 3
# The whole log's observed/raw is known only for the rows that were judged, so it is given leeway.
_NEAR = 1.05
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


@dataclass(frozen=True)
class Findings:
    """`doubts` are the warnings about the log itself, and `leaks` the unused columns that leak."""

    replay: Replay
    lateness: Lateness | None
    fields: list[FieldReport]
    hint: Hint | None
    leaks: list[str]
    doubts: list[str]

    @property
    def loss_name(self) -> str:
        return "log loss" if self._is_rate else "squared error"

    @property
    def effect(self) -> Effect:
        """Judge the first method only: picking the best afterwards would favour luck."""
        return self.replay.tally.effect(self.replay.config.method)

    @property
    def verdict(self) -> str:
        replay, method = self.replay, self.replay.config.method
        gain, margin = replay.tally.gain(method)
        opening = {
            "helps": "Calibrating helps",
            "hurts": "Calibrating does not help here",
            "unclear": "Calibrating makes no clear difference here",
        }[self.effect]
        return (
            f"{opening}: on {replay.tally.observations:,} rows that it had not yet seen, {method} "
            f"{'lowers' if gain >= 0 else 'raises'} {self.loss_name} by {abs(gain):.2%} "
            f"(give or take {margin:.2%}) against {_BASELINES[replay.baseline]}."
        )

    @property
    def warnings(self) -> list[str]:
        """The model's own come last: they tell of the log's end, and not by its rows."""
        status = self.replay.learners[0].status
        own = status["warnings"] if status else []
        return [*self.doubts, *self._on_skill(), *self._on_holds(), *own]

    @property
    def notes(self) -> list[str]:
        return [*self._on_delays(), *self._on_unused_columns()]

    def methods_table(self) -> Table:
        replay, tally = self.replay, self.replay.tally
        header = ["method", self.loss_name, "gain", "+/-", *["Brier"] * self._is_rate]
        header += ["predicted/observed", "calib. error"]
        rows = []
        for name in (replay.baseline, *replay.methods):
            figures, (gain, margin) = tally.figures(name), tally.gain(name)
            ratio = figures["predicted_over_observed"]
            rows.append(
                [
                    name,
                    _digits(tally.loss(name), 5),
                    *(["", ""] if name == replay.baseline else [f"{gain:+.2%}", f"{margin:.2%}"]),
                    *[_digits(figures["brier"] or 0, 4)] * self._is_rate,
                    "-" if ratio is None else f"{ratio:.3f}",
                    _digits(tally.calibration_error(name), 3),
                ]
            )
        return header, rows

    def fields_table(self) -> Table:
        rows = [
            [_name(field), f"{field['importance']:.2f}", f"{field['value_count']:,}"]
            for field in self.fields
        ]
        return ["field", "importance", "values"], rows

    @property
    def fields_key(self) -> str:
        return f"{IMPORTANCE_KEY} {self.values_key}"

    def values_table(self) -> Table:
        """Only the values that stand out: the others may be the worst by chance."""
        rows = [
            [_name(field), *value_row(value)]
            for field in self.fields
            for value in field["values"]
            if self._stands_out(value)
        ]
        total = "clicks" if self._is_rate else "labels"
        return ["field", "value", "weight", total, "effect on odds", "observed/raw"], rows

    @property
    def values_key(self) -> str:
        if not self.values_table()[1]:
            return "No value clearly differs from the rest."
        return (
            "A value's effect is that at the end of the log, with the other fields allowed for. "
            "Observed/raw is its clicks over those that its scores claimed, in the whole log. "
            "The 95% intervals hold for all of a field's values at once."
        )

    def as_document(self) -> dict[str, Any]:
        replay = self.replay
        return {
            "verdict": self.verdict,
            "effect": self.effect,
            "method": replay.config.method,
            "baseline": replay.baseline,
            "rows": replay.rows,
            "scored_rows": replay.tally.observations,
            "results": {name: self._figures(name) for name in (replay.baseline, *replay.methods)},
            "fields": self.fields,
            "suggested_fields": self.hint and asdict(self.hint),
            "leaking_columns": self.leaks,
            "delay": self._delay(),
            "holds": [asdict(hold) for hold in replay.holds],
            "notes": self.notes,
            "warnings": self.warnings,
        }

    @property
    def _is_rate(self) -> bool:
        return self.replay.config.label_type == "probability"

    def _stands_out(self, value: ValueReport) -> bool:
        """Whether its effect clearly is not 1, or its observed/raw not that of the whole log."""
        if not value["lower"] <= 1 <= value["upper"]:
            return True
        low, high = value["observed_over_raw_lower"], value["observed_over_raw_upper"]
        if low is None or high is None or not self.replay.config.scores_are_predictions:
            return False
        overall = self.replay.tally.figures("raw")["predicted_over_observed"]
        return bool(overall and not low / _NEAR <= 1 / overall <= high * _NEAR)

    def _figures(self, name: str) -> dict[str, Any]:
        tally = self.replay.tally
        figures, (gain, margin) = tally.figures(name), tally.gain(name)
        losses = {"log_loss": figures["log_loss"], "brier": figures["brier"]}
        return (losses if self._is_rate else {"squared_error": figures["brier"]}) | {
            "gain": gain,
            "gain_margin": margin,
            "predicted_over_observed": figures["predicted_over_observed"],
            "calibration_error": tally.calibration_error(name),
            "reliability": [asdict(group) for group in tally.groups(name)],
        }

    def _delay(self) -> dict[str, float] | None:
        if self.lateness is None:
            return None
        median, p90 = np.quantile(self.lateness.delays, [0.5, 0.9]).tolist()
        return {"median_seconds": median, "p90_seconds": p90}

    def _on_skill(self) -> list[str]:
        tally, config = self.replay.tally, self.replay.config
        trend = tally.trend() if config.increasing else -tally.trend()
        own, constant = tally.loss(config.method), tally.loss(AVERAGE)
        # One log in forty has a trend by chance, so a faint one must also beat the constant.
        has_skill = trend > normal_quantile() * (1 if own < constant else 2)
        if has_skill or tally.rarer_outcomes < FEWEST_OBSERVATIONS:
            return []
        way = "rise" if config.increasing else "fall"
        text = f"The scores show little or no skill: labels do not clearly {way} with them."
        if trend < -normal_quantile():
            flag = "--decreasing" if config.increasing else "--increasing"
            text += f" They run the other way; if they are meant to, give {flag}."
        figures = f"{self.loss_name} {_digits(constant, 5)}, against {_digits(own, 5)}"
        if constant - own <= tally.gain(config.method)[1] * tally.loss(self.replay.baseline):
            return [f"{text} A constant, the average label so far, does as well ({figures})."]
        return [f"{text} Any gain comes from following the average label, not from the scores."]

    def _on_holds(self) -> list[str]:
        holds = self.replay.holds
        if not holds:
            return []
        more = f" It did so {counted(len(holds), 'time')} in all." * (len(holds) > _HOLDS_TOLD)
        return [
            " ".join(map(_told, holds[:_HOLDS_TOLD]))
            + f"{more} Held rows were still judged by their labels, so if those are wrong, the "
            "guard looks worse here than it is. --no-guard learns from every row."
        ]

    def _on_delays(self) -> list[str]:
        if self.lateness is None or (delay := self._delay()) is None:
            return []
        median, p90 = map(_duration, delay.values())
        text = (
            f"Half of the clicks came within {median}, and 90% within {p90}. Each was learned only "
            "once it had happened, and predictions were judged on final labels."
        )
        if (unsettled := self.lateness.unsettled_seconds) >= 1:
            text += f" The last {_duration(unsettled)} may still lack clicks, and were not judged."
        if self.replay.config.label_window is None:
            text += (
                " Without --label-window, auto can be off until it has learned the delay, and "
                "other methods do not allow for it."
            )
        return [text]

    def _on_unused_columns(self) -> list[str]:
        notes = []
        if hint := self.hint:
            flags = " ".join(f"--field-column {quote(name)}" for name in hint.columns)
            first = "" if hint.rows == self.replay.rows else f" on the first {hint.rows:,} rows"
            notes.append(
                f"Calibrating by unused columns lowers {self.loss_name} by a further "
                f"{hint.gain:.2%} (give or take {hint.gain_margin:.2%}){first}. If they are known "
                f"when the score is made, add: {flags}"
            )
        if self.leaks:
            notes.append(
                f"Not suggested, because they give the label away: {', '.join(self.leaks)}. "
                "If one is the time of the click, give it as --label-timestamp-column."
            )
        return notes


def _told(hold: Hold) -> str:
    reason = f": {hold.reason}" if hold.reason else "."
    return (
        f"The guard held data aside between rows {hold.first_row:,} and {hold.last_row:,}{reason}"
    )


def _name(field: FieldReport) -> str:
    return "segment" if field["name"] is None else field["name"]


def _duration(seconds: float) -> str:
    unit, size = next((own for own in _UNITS if seconds >= 2 * own[1]), ("seconds", 1))
    return f"{seconds / size:.0f} {unit}"


def _digits(value: float, count: int) -> str:
    """Round to significant digits, with no exponent at the size of click rates."""
    text = f"{value:#.{count}g}"
    return f"{Decimal(text):f}" if 1e-9 < value < 1e9 else text
