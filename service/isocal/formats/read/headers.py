"""Which column plays which role."""

import re
import unicodedata
from collections.abc import Sequence

from isocal.formats.errors import FileError, shown
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.text import as_windows_1252

_USUAL_NAMES = {
    "score": "score scores raw_score model_score pctr pcvr p_click predicted_ctr pred_ctr "
    "prediction predictions predicted pred probability predicted_probability prob proba "
    "y_pred y_prob y_score",
    "label": "label labels click clicks clicked is_click is_clicked conversion conversions "
    "converted outcome actual target y y_true",
    "impressions": "impressions imps",
    "clicks": "clicks click conversions",
    "weight": "weight weights sample_weight",
    "timestamp": "timestamp timestamps time ts date datetime event_time event_timestamp",
    "segment": "segment segments",
    "negative_sampling_rate": "negative_sampling_rate",
}
# For these, the role's own name wins: logs often have a `date` beside their `timestamp`.
_OPTIONAL_ROLES = ("weight", "timestamp", "segment", "negative_sampling_rate")
_COLUMNS_SHOWN = 20


def _plain(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", as_windows_1252(name)).casefold())


_PLAIN_NAMES = {role: set(map(_plain, names.split())) for role, names in _USUAL_NAMES.items()}


def roles_present(names: Sequence[str], options: ReadOptions) -> set[str]:
    """The roles that some column could play, which tells a header from a title."""
    plain_names = set(map(_plain, names))
    return {role for role in _USUAL_NAMES if plain_names & _accepted(role, options)}


def find_columns(names: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """Give the position of each role's column, or say which option would settle it."""
    finder = _Finder(names, options)
    found = {"score": finder.require("score")}
    impressions = None if options.label_column else finder.find("impressions")
    if options.label_column and (options.impressions_column or options.clicks_column):
        raise FileError(
            f"use either {options.spell('label_column', 'NAME')} or the impressions and clicks "
            "columns, not both"
        )
    if impressions is None and not options.clicks_column:
        found["label"] = finder.require("label")
    else:
        found["impressions"] = finder.require("impressions")
        found["clicks"] = finder.require("clicks")
    for role in _OPTIONAL_ROLES:
        if (position := finder.find(role)) is not None:
            found[role] = position
    return found


def _named(role: str, options: ReadOptions) -> str | None:
    return getattr(options, f"{role}_column", None)


def _accepted(role: str, options: ReadOptions) -> set[str]:
    name = _named(role, options)
    if name is None:
        return _PLAIN_NAMES[role]
    return {_plain(name)} if name else set()


class _Finder:
    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self._names = [as_windows_1252(name).strip() for name in names]
        self._plain_names = [_plain(name) for name in names]
        self._options = options
        self._named_for_a_role = {
            _plain(name) for role in _USUAL_NAMES if (name := _named(role, options))
        }

    def find(self, role: str) -> int | None:
        named = _named(role, self._options)
        accepted = _accepted(role, self._options)
        if not named:
            accepted = accepted - self._named_for_a_role
        matches = [i for i, name in enumerate(self._plain_names) if name in accepted]
        if named:
            matches = [i for i in matches if self._names[i] == named.strip()] or matches
            if not matches:
                option = self._options.spell(f"{role}_column", named)
                raise FileError(f"{option} names no column. {self._listing()}", role)
        elif role in _OPTIONAL_ROLES:
            matches = [i for i in matches if self._plain_names[i] == role] or matches
        if len(matches) > 1:
            raise FileError(self._ambiguity(role, matches), role)
        return matches[0] if matches else None

    def require(self, role: str) -> int:
        position = self.find(role)
        if position is None:
            fix = f"name it with {self._options.spell(f'{role}_column', 'NAME')}"
            if role == "clicks":
                labels = self._options.spell("label_column", "NAME")
                fix += f", or ignore the impressions and read one label a row with {labels}"
            raise FileError(f"no {role} column was recognised; {fix}. {self._listing()}", role)
        return position

    def _ambiguity(self, role: str, matches: list[int]) -> str:
        first, second = (self._names[i] for i in matches[:2])
        if first == second or f"{role}_column" not in ReadOptions.model_fields:
            return f"two columns are named {shown(first)}; rename or remove one"
        option = self._options.spell(f"{role}_column", "NAME")
        return (
            f"both {shown(first)} and {shown(second)} could be the {role} column; "
            f"choose with {option}"
        )

    def _listing(self) -> str:
        more = ", …" if len(self._names) > _COLUMNS_SHOWN else ""
        return f"The columns are {', '.join(map(shown, self._names[:_COLUMNS_SHOWN]))}{more}"
