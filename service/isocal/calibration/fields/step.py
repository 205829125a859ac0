"""One step of learning effects: the fields are fitted jointly to some new cells, by backfitting.

Each field in turn takes the others as they stand, and sums the cells into clicks and exposure for
its values. The sums are Mantel and Haenszel's: clicks count by the chance of a miss, and misses by
the chance of a click. They are unbiased whatever the present fit, and linear in a cell's weight and
label, so that a late click needs no join.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from isocal.calibration.fields import field as columns
from isocal.calibration.fields import levels
from isocal.calibration.fields.field import Field
from isocal.calibration.fields.frame import NODES
from isocal.calibration.inputs.categories import Categories
from isocal.calibration.record import Floats, Integers
from isocal.calibration.scales import sigmoid
from isocal.calibration.timing.pending import Arrivals
from isocal_solvers._jit import kernel

# Later steps mend what is left, so the sweeps may end before they have settled.
_SWEEPS, _SETTLED = 6, 0.02
_OTHERS_MEMORY = 20.0  # Rows.
_UNKNOWN = (
    25.0  # A new value's variance: whatever the priors, it is no witness to the common level.
)
_FEW_CLICKS = 10.0
_MOST_LATE_COMMON = 0.7
_SUMS = _CLICKS, _EXPOSURE, _WHOLE_EXPOSURE = range(3)


@dataclass(frozen=True, eq=False)
class News:
    """Cells as rates, in units of one observation.

    Attributes:
        log_odds, places: The anchor's log-odds, and where they lie among the nodes.
        shown: The weight of impressions, as opposed to what late clicks take back.
        start, end: The model's count of rows before these, and after.
        is_history: Whether they are a backfill.
    """

    log_odds: Floats
    places: Floats
    weights: Floats
    shown: Floats
    labels: Floats
    times: Floats
    start: float
    end: float
    arrivals: Arrivals | None
    is_history: bool = False

    def in_rates(self, common: float) -> float:
        """Return as much of the common level as may count in the chances of a click.

        Where clicks come late, it also takes up any error in how many are due. That can be huge,
        and chances near 1 would leave no misses to learn from.
        """
        return min(common, _MOST_LATE_COMMON) if self.arrivals else common

    @property
    def matured(self) -> Floats:
        """The weight whose clicks have come with it."""
        late_share = 1 - self.arrivals.prompt_share if self.arrivals else 0.0
        return self.weights - late_share * self.shown


class Term:
    """A field's part in a step: the rows of the values that have news.

    Attributes:
        oddity: From 0, where the step has the usual mix of values, to 1 for one rare value.
    """

    def __init__(self, field: Field, values: Categories, news: News, elapsed: float) -> None:
        self.field, self.codes, self._news = field, values.codes, news
        self._slots = field.table.locate(values.names)
        self.rows = field.table.rows[self._slots]
        is_new = self.rows[:, columns.OTHERS] == 0
        self.rows[is_new, columns.OTHERS] = 1
        self.rows[is_new, columns.VARIANCE] = _UNKNOWN
        self.rows[is_new, columns.ELAPSED] = elapsed
        columns.catch_up(self.rows, elapsed)
        self._nodes = np.zeros((len(self.rows), NODES.size))
        self._sums = np.zeros((len(_SUMS), len(self.rows)))
        self._profiles = np.zeros((len(self.rows), 2 * NODES.size))
        self._others = self.rows[:, columns.OTHERS].copy()

        self._anchored = self.total(news.shown * sigmoid(news.log_odds))
        clicks = self.rows[:, columns.PROFILE][:, : NODES.size].sum(axis=1) + self.total(
            news.labels
        )
        self._thinness = 1 / (1 + (clicks / _FEW_CLICKS) ** 2)
        self.oddity = self._oddity()
        self._due = np.zeros(len(self.rows))
        if news.arrivals is not None:
            waiting = np.ascontiguousarray(self.rows[:, columns.PENDING])
            expected = news.shown * sigmoid(news.log_odds)
            self._due = news.arrivals.release(waiting, self.codes, news.times, expected)
            self.rows[:, columns.PENDING] = waiting
        self._banks = None if news.is_history else field.recall(self.rows, news.start, news.end)

    def total(self, amounts: Floats) -> Floats:
        return np.bincount(self.codes + 1, amounts, len(self.rows) + 1)[1:].astype(np.float64)

    def _oddity(self) -> float:
        """Return the squared distance of the step's mix of values from the usual, beyond chance."""
        amounts = self._news.shown if self._news.shown.any() else np.abs(self._news.labels)
        totals = self.total(amounts)
        if self.field.weight <= 0 or (total := totals.sum()) <= 1:
            return 0.0
        distance = np.sum((totals / total - self.rows[:, columns.WEIGHT] / self.field.weight) ** 2)
        return float(np.clip(distance - 1 / total, 0, 1))

    def expected_late(self) -> float:
        """Return the late clicks that are now due, if the common level were 1."""
        return float(self._due @ (self._others * np.exp(self.rows[:, columns.LEVEL])))

    def doubts(self) -> Floats:
        """For each cell: how much of this step's evidence its value could explain by itself."""
        # A field's first values are its mean, which leaves them nothing to explain.
        variances = self.rows[:, columns.VARIANCE] * (self.field.weight > 0)
        return np.append(self._anchored * variances, 0)[self.codes]

    def apply(self, log_odds: Floats) -> float:
        """Bring `log_odds` up to the present effects, and return the largest change of a level."""
        nodes = self.field.at_nodes(self.rows)
        change, self._nodes = nodes - self._nodes, nodes
        _add_effects(log_odds, self.codes, self._news.places, change)
        return float(np.abs(change[:, NODES.size // 2]).max())

    def refit(self, log_odds: Floats, matured: Floats, common: float) -> None:
        """Estimate the effects anew, given the other terms in `log_odds`."""
        news, rows = self._news, self.rows
        self._sums[:], self._profiles[:] = 0, 0
        cells = (log_odds, news.places, news.weights, matured, news.shown, news.labels)
        undo = np.exp(-self._nodes.clip(-60, 60))
        _gather(*cells, self.codes, undo, self._thinness, self._sums, self._profiles)
        if news.arrivals is not None:
            # Waiting impressions are gone, so the newest stand in for what other fields do to them.
            memory = _OTHERS_MEMORY * self._anchored / np.maximum(self.total(news.shown), 1e-100)
            fresh = self._sums[_WHOLE_EXPOSURE] / math.exp(news.in_rates(common))
            self._others = (fresh + (memory + 1e-100) * rows[:, columns.OTHERS]) / (
                self._anchored + memory + 1e-100
            )
            self._sums[_EXPOSURE] += self._due * self._others * math.exp(common)

        clicks, exposure, banks = self._sums[_CLICKS], self._sums[_EXPOSURE], self._banks
        if banks is None:
            history = rows[:, columns.HISTORY].copy()
            history[:, : levels.OLD_EXPOSURE + 1] += self._sums[:2].T
            banks = self.field.recall(history, news.start, news.start)
            clicks = exposure = np.zeros(len(rows))
        profiles = rows[:, columns.PROFILE] + self._profiles
        self.field.estimate(rows, banks, clicks, exposure, profiles)

    def write_off(self) -> None:
        """Keep the exposure that waits, but not what has fallen due: its clicks are being held."""
        self.field.table.write(self._slots, self.rows)

    def keep(self, reported: Sequence[Floats]) -> None:
        """Store the last sums, with the cells' weight, labels and claimed clicks."""
        news, rows = self._news, self.rows
        history = np.ascontiguousarray(rows[:, columns.HISTORY])
        if news.is_history:
            history[:, : levels.OLD_EXPOSURE + 1] += self._sums[:2].T
        else:
            levels.record(history, self._sums[_CLICKS], self._sums[_EXPOSURE], news.start, news.end)
        rows[:, columns.HISTORY] = history
        rows[:, columns.PROFILE] += self._profiles
        rows[:, columns.OTHERS] = np.clip(self._others, 1e-9, 1e9)
        for column, amounts in enumerate(reported, columns.WEIGHT):
            rows[:, column] += self.total(amounts)
        self.field.weight += float(self.total(reported[0]).sum())
        self.field.table.write(self._slots, rows)


def backfit(terms: Sequence[Term], log_odds: Floats, news: News, common: float) -> None:
    """Refit the terms in turn, and keep `log_odds` up with them."""
    matured = news.matured
    for _ in range(_SWEEPS):
        moved = 0.0
        for term in terms:
            term.refit(log_odds, matured, common)
            moved = max(moved, term.apply(log_odds))
        if moved < _SETTLED:
            return


@kernel
def _add_effects(log_odds: Floats, codes: Integers, places: Floats, nodes: Floats) -> None:
    for cell in range(codes.size):
        if codes[cell] >= 0:
            own, below = nodes[codes[cell]], min(int(places[cell]), nodes.shape[1] - 2)
            log_odds[cell] += own[below] + (places[cell] - below) * (own[below + 1] - own[below])


@kernel
def _gather(
    log_odds: Floats,
    places: Floats,
    weights: Floats,
    matured: Floats,
    shown: Floats,
    labels: Floats,
    codes: Integers,
    undo: Floats,
    thinness: Floats,
    sums: Floats,
    profiles: Floats,
) -> None:
    """Sum cells by value, and by value and node. `undo` takes a value's own effect out."""
    nodes = undo.shape[1]
    for cell in range(codes.size):
        value = codes[cell]
        if value < 0:
            continue
        rate = 1 / (1 + math.exp(min(-log_odds[cell], 700.0)))
        below = min(int(places[cell]), nodes - 2)
        upper = places[cell] - below
        low, high = rate * (1 - upper) * undo[value, below], rate * upper * undo[value, below + 1]
        sums[_CLICKS, value] += labels[cell] * (1 - rate)
        sums[_EXPOSURE, value] += (matured[cell] - labels[cell]) * (low + high)
        sums[_WHOLE_EXPOSURE, value] += shown[cell] * (low + high)
        # A thin value may have no miss near its click, which would pass for a steep shape. So the
        # clicked row counts as exposure too, and as much is added to the clicks.
        both = thinness[value] * labels[cell] * (1 - rate)
        clicks = labels[cell] * (1 - rate) + both * rate
        exposure = weights[cell] - labels[cell] + both
        profiles[value, below] += clicks * (1 - upper)
        profiles[value, below + 1] += clicks * upper
        profiles[value, nodes + below] += exposure * low
        profiles[value, nodes + below + 1] += exposure * high
