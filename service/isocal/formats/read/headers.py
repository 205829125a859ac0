"""Which column plays which role."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

from isocal.calibration.inputs.categories import check_field_names
from isocal.calibration.inputs.columns import COLUMNS, FIELDS, SAMPLING_RATES
from isocal.formats.errors import FileError, shown
from isocal.formats.read import counts
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.reading import Reading
from isocal.formats.read.source import Source
from isocal.formats.read.table import SAMPLE_ROWS, Layout, Pick, positions_in
from isocal.formats.read.text import as_windows_1252
from isocal.formats.values.nested import holds_two_classes, split_steps

FIELD_ROLE = f"{FIELDS}."

_USUAL_NAMES = {column.role: column.headers for column in COLUMNS}
_USUAL_NAMES |= {rate.name: rate.name for rate in SAMPLING_RATES}
# For these, the role's own name wins: logs often have a `date` beside their `timestamp`.
_OPTIONAL_ROLES = [r for r in _USUAL_NAMES if r not in ("score", "label", "impressions", "clicks")]
_FIRST_RELEASE_ROLES = {"score", "label", "impressions", "clicks", "weight", "timestamp"}
_FIRST_RELEASE_ROLES |= {"segment", "negative_sampling_rate"}
_COLUMNS_SHOWN = 20

# The first entries of the column at a position.
Sample = Callable[[int], Sequence[object]]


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


def find_layout(names: Sequence[str], sample: Sample, source: Source, reading: Reading) -> Layout:
    """Pick each role's column, or say which option would settle it."""
    options = reading.options
    finder = _Finder(names, source, reading)
    layout = {"score": finder.require("score")} | finder.outcomes(sample)
    score = layout["score"]
    if not score.steps and holds_two_classes(sample(score.position or 0)[:SAMPLE_ROWS]):
        layout["score"] = replace(score, header=f"{score.header}[1]", steps=(1,))
    for role in _OPTIONAL_ROLES:
        if pick := finder.find(role):
            layout[role] = pick
    if "timestamp" not in layout and not options.label_timestamp_column:
        layout.pop("label_timestamp", None)
    if reading.as_first_release:
        return {role: pick for role, pick in layout.items() if role in _FIRST_RELEASE_ROLES}
    layout |= finder.fields(sample)

    if "label" in layout and "weight" not in layout and options.impressions_column is None:
        spare = finder.unused(layout)
        may_count = finder.could_play("clicks", layout["label"]) and not options.label_column
        if impressions := counts.overlooked(spare, sample, layout, may_count, reading):
            layout |= {"impressions": impressions, "clicks": layout["label"]}
            del layout["label"]
            reading.departs = True
    reading.unused = list(finder.unused(layout).values())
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
        self._partition = source.partition
        named = [_named(role, options) for role in _USUAL_NAMES]
        named += [] if reading.as_first_release else options.field_column
        self._named_for_a_role = {_plain(name) for name in named if name}

    def outcomes(self, sample: Sample) -> dict[str, Pick]:
        options = self._options
        if options.label_column and (options.impressions_column or options.clicks_column):
            raise FileError(
                f"use either {options.spell('label_column', 'NAME')} or the impressions and clicks "
                "columns, not both"
            )
        impressions = None if options.label_column else self.find("impressions")
        if impressions is None and not options.clicks_column:
            return {"label": self.require("label")}
        named_so = [at for at, name in enumerate(self.names) if counts.names_impressions(name)]
        if impressions is None and len(named_so) == 1 and options.impressions_column is None:
            impressions = self._at(named_so[0])
        return {
            "impressions": impressions or self.require("impressions"),
            "clicks": self.require("clicks"),
        }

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

    def unused(self, layout: Layout) -> dict[int, str]:
        used = positions_in(layout)
        return {at: name for at, name in enumerate(self.names) if at not in used}

    def could_play(self, role: str, pick: Pick) -> bool:
        return self._plain_names[pick.position or 0] in _PLAIN_NAMES[role]

    def find(self, role: str) -> Pick | None:
        named = _named(role, self._options)
        if named is not None:
            return self._named(role, named) if named else None
        accepted = _PLAIN_NAMES[role] - self._named_for_a_role
        matches = [i for i, name in enumerate(self._plain_names) if name in accepted]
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
