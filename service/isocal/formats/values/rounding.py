"""Telling that a column's ids have been through a float."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal

# As Excel and pandas write an id that a float could not hold: 1.23457E+15.
_SCIENTIFIC = re.compile(
    r"\d[.,]\d+E\+\d\d|\d(?:\.\d+)?(?:[eE]\+|(?<=\.\d)E|(?<=\d\d)E)(?:1[6-9]|[2-9]\d)"
)
_LONG_ID = re.compile(r"[1-9]\d{15,39}")
_SPREADSHEET_DIGITS = 15
_EXACT_IN_FLOAT32 = 2**24
_IDS_JUDGED = 200
# Real ids may look rounded, but not this surely.
_CHANCE = 0.01


def rounded_id(names: Sequence[str | None], *, is_float32: bool) -> str | None:
    """One of the distinct `names`, if they are ids that lost digits."""
    numbers = [name for name in names[:_IDS_JUDGED] if name and name[0].isdecimal()]
    for name in numbers:
        is_past_float32 = is_float32 and name.isdecimal() and int(name) >= _EXACT_IN_FLOAT32
        if is_past_float32 or _SCIENTIFIC.fullmatch(name):
            return name
    ids = [int(name) for name in numbers if _LONG_ID.fullmatch(name)]
    # Each way of rounding can give only one in so many numbers.
    floats_apart = [max(math.ulp(id_), 1) for id_ in ids]
    digits_apart = [10 ** (len(str(id_)) - _SPREADSHEET_DIGITS) for id_ in ids]
    ways = [
        (floats_apart, (int(float(id_)) == id_ for id_ in ids)),
        (floats_apart, (Decimal(repr(float(id_))) == id_ for id_ in ids)),  # As JavaScript prints.
        (digits_apart, (id_ % apart == 0 for id_, apart in zip(ids, digits_apart, strict=True))),
    ]
    for gaps, could_give in ways:
        if sum(map(math.log, gaps)) >= -math.log(_CHANCE) and all(could_give):
            return str(max(ids))
    return None
