"""Which column plays which role."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from isocal.calibration.inputs.categories import check_field_names
from isocal.calibration.inputs.columns import COLUMNS, FIELDS, SAMPLING_RATES
from isocal.formats.errors import FileError, shown
from isocal.formats.read.funnel import by_the_scores_name, step_counted
from isocal.formats.read.options import PATH_DATE, ReadOptions
from isocal.formats.read.reading import Reading
from isocal.formats.read.sampled import Sample, Sampled
from isocal.formats.read.source import Source
from isocal.formats.read.table import SAMPLE_ROWS, TIME_PARTS, Layout, Pick
from isocal.formats.read.text import as_windows_1252
from isocal.formats.read.time_columns import TimeColumns
from isocal.formats.read.unused_counts import UnusedCounts
from isocal.formats.values.nested import holds_two_classes, split_steps

FIELD_ROLE = f"{FIELDS}."

_USUAL_NAMES = {column.role: column.headers for column in COLUMNS}
_USUAL_NAMES |= {rate.name: rate.name for rate in SAMPLING_RATES}
_USUAL_NAMES |= dict.fromkeys(TIME_PARTS, "")  # Their entries must show what they are.
# For these, the role's own name wins: logs often have a `date` beside their `timestamp`.
_OPTIONAL_ROLES = [r for r in _USUAL_NAMES if r not in ("score", "label", "impressions", "clicks")]
_FIRST_RELEASE_ROLES = {"score", "label", "impressions", "clicks", "weight", "timestamp"}
_FIRST_RELEASE_ROLES |= {"segment", "negative_sampling_rate"}
_COLUMNS_SHOWN = 20


@lru_cache(maxsize=1024)
def _plain(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", as_windows_1252(name)).casefold())


def _plain_names(names: Sequence[str], options: ReadOptions) -> list[str]:
    """Hive puts the table's name before every column's: clicks.score."""
    tables = {name.partition(".")[0] if "." in name else "" for name in names}
    is_named_in_full = "." in (options.score_column or "")
    if len(tables) == 1 and tables.pop().isidentifier() and not is_named_in_full:
        names = [name.partition(".")[2] for name in names]
    return [_plain(name[:400]) for name in names]


_PLAIN_NAMES = {role: set(map(_plain, names.split())) for role, names in _USUAL_NAMES.items()}


def roles_present(names: Sequence[str], options: ReadOptions) -> set[str]:
    """The roles that some column could play, which tells a header from a title."""
    plain_names = set(_plain_names(names, options))
    return {role for role in _USUAL_NAMES if plain_names & _accepted(role, options)}


def score_position(names: Sequence[str], source: Source, reading: Reading) -> int:
    return _Finder(names, source, reading).require("score").position or 0


def find_layout(
    names: Sequence[str],
    sample: Sample,
    source: Source,
    reading: Reading,
    *,
    glance: Sample | None = None,
    title: str = "",
) -> Layout:
    """Pick each role's column, or say which option would settle it.

    `glance` samples columns that may have no role, if `sample` could fail on those. `title` is the
    text above the header.
    """
    finder = _Finder(names, source, reading)
    table = Sampled(finder.names, glance or sample, source, title)
    times = TimeColumns(table, reading)
    score = finder.require("score")
    layout = {"score": score} | finder.outcomes(score)
    if not score.steps and holds_two_classes(sample(score.position or 0)[:SAMPLE_ROWS]):
        layout["score"] = replace(score, header=f"{score.header}[1]", steps=(1,))
    clocks = [] if reading.as_first_release else times.clocks_beside_dates()
    for role in _OPTIONAL_ROLES:
        if pick := finder.find(role, clocks):
            layout[role] = pick
    if reading.as_first_release:
        return {role: pick for role, pick in layout.items() if role in _FIRST_RELEASE_ROLES}
    # Before the fields, since the hour may be one of them too.
    whole = times.complete(layout)
    reading.departs |= whole != layout or bool(clocks)
    layout = whole | finder.fields(sample)
    if "timestamp" not in layout:
        for role in TIME_PARTS + (
            () if reading.options.label_timestamp_column else ("label_timestamp",)
        ):
            layout.pop(role, None)

    if impressions := UnusedCounts(table, layout, reading).impressions():
        layout |= {"impressions": impressions, "clicks": layout["label"]}
        del layout["label"]
        reading.departs = True
    # A log's parts have the same header, and the first of them may be too short to tell.
    if (judged := reading.rows_judged.get(tuple(names), 0)) < SAMPLE_ROWS:
        reading.rows_judged[tuple(names)] = judged + len(table.entries(replace(score, steps=())))
        UnusedCounts(table, layout, reading).warn()
        times.warn(layout)
    # The hour and the zone could still be fields.
    spare = table.spare({role: pick for role, pick in layout.items() if role not in TIME_PARTS})
    reading.unused = [pick.header for pick in spare if pick.position is not None]
    reading.departs |= not layout.keys() <= _FIRST_RELEASE_ROLES
    return layout


def _named(role: str, options: ReadOptions) -> str | None:
    return getattr(options, f"{role}_column", None)


def _accepted(role: str, options: ReadOptions) -> set[str]:
    name = _named(role, options)
    if name is None:
        return _PLAIN_NAMES[role]
    return {_plain(name), _plain(split_steps(name)[0])} - {""} if name else set()


class _Finder:
    def __init__(self, names: Sequence[str], source: Source, reading: Reading) -> None:
        self.names = [as_windows_1252(name).strip() for name in names]
        self._reading = reading
        self._options = options = reading.options
        self._plain_names = _plain_names(self.names, options)
        self._partition, self._date = source.partition, source.date
        named = [_named(role, options) for role in _USUAL_NAMES]
        named += [] if reading.as_first_release else options.field_column
        self._named_for_a_role = {_plain(name) for name in named if name}

    def outcomes(self, score: Pick) -> dict[str, Pick]:
        options = self._options
        if options.label_column and (options.impressions_column or options.clicks_column):
            raise FileError(
                f"use either {options.spell('label_column', 'NAME')} or the impressions and clicks "
                "columns, not both"
            )
        steps = self._steps_of_funnel(score)
        if "impressions" in steps:
            return steps
        impressions = None if options.label_column else self.find("impressions")
        if impressions is None and not options.clicks_column:
            return steps or {"label": self.require("label")}
        named_so = [at for at, name in enumerate(self.names) if step_counted(name) == "impressions"]
        if impressions is None and len(named_so) == 1 and options.impressions_column is None:
            impressions = self._at(named_so[0])
        return {
            "impressions": impressions or self.require("impressions"),
            "clicks": steps.get("label") or self.require("clicks"),
        }

    def _steps_of_funnel(self, score: Pick) -> dict[str, Pick]:
        options = self._options
        is_chosen = options.label_column or options.clicks_column
        if is_chosen or options.impressions_column is not None or self._reading.as_first_release:
            return {}
        free = [i for i, n in enumerate(self._plain_names) if n not in self._named_for_a_role]
        # Beside a column such as label, clicks and conversions may be features.
        labels = (self.names[i] for i in free if self._plain_names[i] in _PLAIN_NAMES["label"])
        steps = by_the_scores_name(score, list(map(self._at, free)))
        if not (steps and all(map(step_counted, labels))):
            return {}
        self._reading.departs = True
        return steps

    def fields(self, sample: Sample) -> dict[str, Pick]:
        """Those that the options name, and those in a column of objects that is called fields."""
        picks = {name: self._named("field", name) for name in self._options.field_column}
        if FIELDS in self.names:
            position = self.names.index(FIELDS)
            keys = (key for entry in sample(position) if isinstance(entry, dict) for key in entry)
            picks |= {key: Pick(f"{FIELDS}.{key}", position, (key,)) for key in dict.fromkeys(keys)}
        by_name = {pick.header if name.isdecimal() else name: pick for name, pick in picks.items()}
        check_field_names(list(by_name))
        return {FIELD_ROLE + name: pick for name, pick in by_name.items()}

    def find(self, role: str, set_aside: Sequence[Pick] = ()) -> Pick | None:
        named = _named(role, self._options)
        if named is not None:
            return self._named(role, named) if named else None
        accepted = _PLAIN_NAMES[role] - self._named_for_a_role
        matches = [i for i, name in enumerate(self._plain_names) if name in accepted]
        matches = [i for i in matches if self._at(i) not in set_aside]
        if role in _OPTIONAL_ROLES:
            matches = [i for i in matches if self._plain_names[i] == _plain(role)] or matches
        if not matches and role == "segment":
            return self._from_folders(role)
        return self._only(role, matches)

    def require(self, role: str) -> Pick:
        if pick := self.find(role):
            return pick
        fix = f"name it with {self._options.spell(f'{role}_column', 'NAME')}"
        if role == "clicks":
            labels = self._options.spell("label_column", "NAME")
            fix += f", or, if each row is one impression, name its label with {labels}"
        raise FileError(f"no {role} column was recognised; {fix}. {self._listing()}", role)

    def _named(self, role: str, named: str) -> Pick:
        """By its name, a folder's name, its number from 1, or a path such as probability[1]."""
        if named == PATH_DATE and self._date and not self._reading.as_first_release:
            self._reading.departs = True
            return Pick(named, None, constant=self._date)
        if pick := self._by_name(role, named) or self._from_folders(named):
            return pick
        if named.isdecimal() and 0 < int(named) <= len(self.names):
            return self._at(int(named) - 1)
        outer, steps = split_steps(named)
        if steps and (pick := self._by_name(role, outer)):
            return replace(pick, header=named, steps=steps)
        option = self._options.spell(f"{role}_column", named)
        numbers = " Numbers count from 1." * named.isdecimal()
        raise FileError(f"{option} names no column.{numbers} {self._listing()}", role)

    def _by_name(self, role: str, named: str) -> Pick | None:
        exact = [i for i, name in enumerate(self.names) if name == named.strip()]
        alike = [i for i, name in enumerate(self._plain_names) if name == _plain(named)]
        return self._only(role, exact or alike)

    def _from_folders(self, named: str) -> Pick | None:
        for name, value in self._partition.items():
            if _plain(name) == _plain(named) and not self._reading.as_first_release:
                self._reading.departs = True
                return Pick(name, None, constant=value)
        return None

    def _at(self, position: int) -> Pick:
        return Pick(self.names[position], position)

    def _only(self, role: str, matches: list[int]) -> Pick | None:
        if len(matches) < 2:
            return self._at(matches[0]) if matches else None
        first, second = (self.names[i] for i in matches[:2])
        if first == second or f"{role}_column" not in ReadOptions.model_fields:
            raise FileError(f"two columns are named {shown(first)}; rename or remove one", role)
        option = self._options.spell(f"{role}_column", "NAME")
        if role == "score" and {_plain(first), _plain(second)} == {"prediction", "probability"}:
            option += ". A classifier's prediction is its 0 or 1 guess, so take the probability"
        raise FileError(
            f"both {shown(first)} and {shown(second)} could be the {role} column; "
            f"choose with {option}",
            role,
        )

    def _listing(self) -> str:
        names = [*self.names, *self._partition]
        more = ", …" if len(names) > _COLUMNS_SHOWN else ""
        return f"The columns are {', '.join(map(shown, names[:_COLUMNS_SHOWN]))}{more}"
