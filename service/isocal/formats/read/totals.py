"""Rows that sum up other rows, as reports have them. They would count those rows twice.

Words cannot settle it, since they come in any language and a campaign may be called Total. So a
row is a total mainly because it adds up: to all the rows since the last total, to all the rows
before it, or, if it is the first, to the rows that follow. Small counts add up by chance, so the
row must also look the part.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import inf, isclose

import numpy as np
from numpy.typing import NDArray

from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats
from isocal.formats.errors import FileError
from isocal.formats.read.reading import Reading

_FIRST_RELEASE_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt)\W*")
_TOTAL = (
    r"(?:sub-?|sous-)?total(?:s|e|es|t)?|totaal|sum|summ[ae]|(?:ins)?gesamt\w*|suma|razem|toplam"
    r"|celkem|итого?|всего|[合总總小][计計]|합계|총계"
)
# The first is enough by itself in a report's first or last rows. The second must add up.
_SURELY_TOTAL = re.compile(
    rf"(?i)\W*(?:(?:grand|overall|report) )?(?:{_TOTAL})(?: g[ée]n[ée]ral)?"
    r"(?:\s*[:(–—].*| - .*|\W*)"
)
_MAYBE_TOTAL = re.compile(rf"(?i)\b(?:{_TOTAL}|all|overall|summary|average|avg|mean|ergebnis)\b")
_AVERAGE = re.compile(
    r"(?i)\W*(?:averages?|avg|mean|mittelwert|durchschnitt|moyenne|promedio|m[ée]dia|平均)\W*"
)
_ROWS_COMPARED = 200
_CLOSING_ROWS = 10
# Below these, a sum is too easily met by chance: in the last row, and in any other.
_FEW, _SEVERAL = 10, 100
_ROUNDING = 0.02
_MAX_LEVELS = 4

WholeRow = Callable[[int], Sequence[object]]


@dataclass(frozen=True)
class _Run:
    """What is known of some rows in a row."""

    rows: int = 0
    shown: float = 0
    clicked: float = 0
    lowest: float = inf
    highest: float = -inf
    scores: float = 0
    weighted_scores: float = 0

    def plus(self, scores: Floats, shown: Floats, clicked: Floats) -> "_Run":
        return _Run(
            self.rows + scores.size,
            self.shown + shown.sum(),
            self.clicked + clicked.sum(),
            scores.min(initial=self.lowest),
            scores.max(initial=self.highest),
            self.scores + scores.sum(),
            self.weighted_scores + (scores * shown).sum(),
        )

    def could_have(self, score: float) -> bool:
        slack = _ROUNDING * abs(score)
        return self.lowest - slack <= score <= self.highest + slack or self.sums_to(score)

    def sums_to(self, score: float) -> bool:
        return isclose(score, self.scores, rel_tol=1e-3)

    def averages(self, score: float) -> bool:
        means = self.scores / self.rows, self.weighted_scores / (self.shown or 1)
        return any(isclose(score, mean, rel_tol=_ROUNDING) for mean in means)

    @property
    def is_varied(self) -> bool:
        return not isclose(self.lowest, self.highest, rel_tol=10 * _ROUNDING)


class Totals:
    """Follows the rows of one file."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._group = self._whole = _Run()
        # The first row's score, impressions and clicks, and the rows after it.
        self._top: tuple[float, float, float] | None = None
        self._below_top = _Run()
        self._top_captions: list[str] | None = None

    def find(self, rows: Observations, whole_row: WholeRow, *, is_last: bool) -> list[int]:
        """The totals among the next rows. Raises for those that cannot simply be left out."""
        if self._reading.options.keep_totals or not len(rows):
            return []
        self._rows, self._whole_row, self._found = rows, whole_row, set[int]()
        self._last = len(rows) - 1 if is_last else None
        closes_as_ever = is_last and self._says(len(rows) - 1, _FIRST_RELEASE_TOTAL, columns=1)
        if self._reading.as_first_release:
            return [len(rows) - 1] * closes_as_ever

        shown = rows.weights if rows.impressions is None else rows.impressions
        if shown is None:
            self._find_among_labels()
        else:
            clicked = np.zeros(len(rows)) if rows.clicks is None else rows.clicks
            self._find_among_counts(rows.scores, shown, clicked)
        for index in reversed(range(len(rows))[-_CLOSING_ROWS:] if is_last else ()):
            if index not in self._found and not self._says(index, _SURELY_TOTAL):
                break
            self._found.add(index)
        self._reading.departs |= bool(self._found - ({self._last} if closes_as_ever else set()))
        return sorted(self._found)

    def _find_among_labels(self) -> None:
        scores, labels = self._rows.scores, self._rows.label_sums
        if self._last is None:
            self._whole = _Run(
                rows=self._whole.rows + labels.size,
                clicked=self._whole.clicked + labels.sum(),
                scores=self._whole.scores + scores.sum(),
            )
            return
        run = self._whole.plus(scores[:-1], np.ones(labels.size - 1), labels[:-1])
        if run.rows < 2:
            return
        is_sum = labels[-1] == run.clicked
        is_mean = isclose(labels[-1], run.clicked / run.rows, rel_tol=_ROUNDING)
        is_only_fraction = np.array_equal(np.flatnonzero(labels % 1), [self._last])
        if (
            (is_mean and is_only_fraction and run.could_have(scores[-1]))
            or ((is_sum or is_mean) and run.clicked and self._says(self._last, _MAYBE_TOTAL))
            or (is_sum and run.sums_to(scores[-1]) and run.rows > 2 and self._captions(self._last))
        ):
            self._found.add(self._last)

    def _find_among_counts(self, *columns: Floats) -> None:
        scores, shown, clicked = columns
        start = 0
        if not self._whole.rows:
            if shown[0] == shown.max() and self._says(0, _SURELY_TOTAL):
                self._found.add(0)
                start = 1
            else:
                self._top, self._top_captions = (scores[0], shown[0], clicked[0]), self._captions(0)
        while (index := next(self._adding_up(start, *columns), None)) is not None:
            self._found.add(index)
            self._whole = self._whole.plus(*(column[start:index] for column in columns))
            self._group, self._top, start = _Run(), None, index + 1
        self._check_top(*columns)
        if self._last is not None and self._last >= start:
            self._find_average(self._whole.plus(*(column[start:-1] for column in columns)), shown)
        self._group = self._group.plus(*(column[start:] for column in columns))
        self._whole = self._whole.plus(*(column[start:] for column in columns))
        if self._last is not None and not self._found:
            self._check_levels(shown[-1], clicked[-1])

    def _find_average(self, run: _Run, shown: Floats) -> None:
        """A last row of means, rounded to whole impressions."""
        last = shown.size - 1
        is_mean = run.rows > 1 and abs(shown[last] - run.shown / run.rows) < 1
        if is_mean and self._says(last, _AVERAGE):
            self._found.add(last)

    def _adding_up(self, start: int, *columns: Floats) -> Iterator[int]:
        scores, shown, clicked = (column[start:] for column in columns)
        runs = self._group, self._whole
        # The group is the smaller sum, and in a long log it soon passes every row.
        if shown.max(initial=0) < self._group.shown:
            return
        shown_before, clicked_before = np.cumsum(shown) - shown, np.cumsum(clicked) - clicked
        meets = [
            _equal(run.shown + shown_before, shown) & _equal(run.clicked + clicked_before, clicked)
            for run in runs
        ]
        for at in np.flatnonzero((meets[0] | meets[1]) & (shown > 0)).tolist():
            run = runs[0 if meets[0][at] else 1].plus(scores[:at], shown[:at], clicked[:at])
            index = start + at
            is_edge = index == self._last or index - 1 in self._found
            if self._looks_the_part(run, scores[at], self._captions(index), is_edge):
                yield index

    @staticmethod
    def _looks_the_part(run: _Run, score: float, captions: list[str] | None, is_edge: bool) -> bool:
        if any(map(_MAYBE_TOTAL.search, captions or ())):
            return True
        if captions == [] or run.rows < 2 or run.shown < _FEW:
            return False
        if is_edge and score == 0 < run.lowest:
            return True  # ClickHouse's totals have 0 in each column that was grouped by.
        if not run.could_have(score):
            return False
        if is_edge:
            return bool(captions) or run.rows > 2 or (run.is_varied and run.averages(score))
        is_unlikely = run.shown >= _SEVERAL and run.clicked > 0 and run.rows > 2
        is_captioned_mean = bool(captions) and run.clicked > 0 and run.averages(score)
        return is_unlikely or is_captioned_mean or "" in (captions or ())

    def _check_top(self, *columns: Floats) -> None:
        if self._top is None:
            return
        score, top_shown, top_clicked = self._top
        scores, shown, clicked = (column[0 if self._whole.rows else 1 :] for column in columns)
        run = self._below_top
        stop = int(np.searchsorted(run.shown + np.cumsum(shown), top_shown, "right"))
        self._below_top = run = run.plus(scores[:stop], shown[:stop], clicked[:stop])
        is_all = stop == shown.size and self._last is not None
        if stop < shown.size or is_all:
            self._top = None
            adds_up = run.rows > 1 and (run.shown, run.clicked) == (top_shown, top_clicked)
            if adds_up and self._looks_the_part(run, score, self._top_captions, is_all):
                if not is_all or self._whole.rows:
                    raise self._refusal(f"the first row is the total of the next {run.rows:,}")
                self._found.add(0)

    def _check_levels(self, shown: float, clicked: float) -> None:
        """SQL's ROLLUP and CUBE count each row once for each level, in any order."""
        levels = self._whole.shown / shown - 1 if shown else 0
        if (
            levels in range(2, _MAX_LEVELS + 1)
            and self._whole.clicked == (levels + 1) * clicked
            and self._whole.rows > 2 * levels
            and "" in (self._captions(len(self._rows) - 1) or ())
        ):
            raise self._refusal("the last row is a total, and other rows are subtotals")

    def _refusal(self, problem: str) -> FileError:
        keep = self._reading.options.spell("keep_totals")
        return FileError(f"{problem}; remove all totals or, if there are none, give {keep}")

    def _says(self, index: int, words: re.Pattern[str], columns: int | None = None) -> bool:
        """Whether the row has these words, where the rows about it do not."""
        match = words.search if words is _MAYBE_TOTAL else words.fullmatch
        if len(self._rows) < 2 and not self._whole.rows:
            return False
        if not any(match(text) for text in _texts(self._whole_row(index))[:columns] if text):
            return False
        return any(map(match, self._captions(index) or ()))

    def _captions(self, index: int) -> list[str] | None:
        """The row's words and blanks that the rows before it lack, or None if it has none at all.

        The first row is compared with those after it.
        """
        own = {pair for pair in enumerate(_texts(self._whole_row(index))) if pair[1] is not None}
        if not own:
            return None
        before = range(max(index - _ROWS_COMPARED, 0), index)
        for other in before or range(1, min(len(self._rows), _ROWS_COMPARED)):
            if other not in self._found:
                own -= set(enumerate(_texts(self._whole_row(other))))
        return [text or "" for _, text in own]


def _equal(sums: Floats, values: Floats) -> NDArray[np.bool_]:
    """Weights may have been rounded."""
    return np.asarray(np.abs(sums - values) <= 1e-9 * np.abs(values))


def _texts(row: Sequence[object]) -> list[str | None]:
    """Each entry's words: "" for a blank or a null, and None for a number or a date."""
    texts = (
        "" if entry is None else entry.strip() if isinstance(entry, str) else "0" for entry in row
    )
    return [
        ""
        if text in ("NULL", "\\N", "NA", "-", "--")
        else None
        if re.match(r"[-+.]?\d", text)
        else text
        for text in texts
    ]
