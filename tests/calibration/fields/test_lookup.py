import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.fields.lookup import Lookup
from isocal.calibration.inputs.categories import FIELD_VALUES
from isocal.calibration.sums.table import Table

NAMES = ["1", "101", "true", "a", "é"]


class Published:
    """A table, and the versions of it that a reader loads."""

    def __init__(self):
        self.table, self.patches, self.lookup = Table(1), {}, None

    def write(self, effects):
        self.table.write(self.table.locate(list(effects)), np.array([*effects.values()])[:, None])
        changed = self.patches | self.table.changes("", self.table.revise())
        self.patches = {name: record for name, record in changed.items() if record}
        self.lookup = Lookup.load(self.patches, np.zeros(1), self.lookup)
        return self.lookup


def effects_of(lookup, values):
    """By the short way where that applies, which must agree with the long."""
    slots = lookup.slots(FIELD_VALUES.column("field", values, len(values)))
    found = lookup.find(values, len(values), FIELD_VALUES)
    assert found is None or found.tolist() == slots.tolist()
    return lookup.rows[slots, 0].tolist()


@given(
    st.lists(
        st.sampled_from(
            [*NAMES, 1, True, 101.0, "101.0", "TRUE", None, "", 7, 0.5, [], "x" * 600, "\ud800"]
        ),
        max_size=4,
    )
)
def test_the_short_way_finds_and_refuses_what_the_long_way_does(values):
    lookup = Published().write(dict.fromkeys(NAMES, 1.0))
    try:
        FIELD_VALUES.column("field", values, len(values))
    except InvalidInputError:
        assert lookup.find(values, len(values), FIELD_VALUES) is None
    else:
        effects_of(lookup, values)


def test_loading_a_later_version_changes_nothing_in_an_earlier_one():
    published, asked = Published(), ["a", "b", "101.0"]
    earlier = published.write({"a": 1.0, "101": 2.0})
    later = published.write({"a": 3.0, "b": 4.0, "101.0": 5.0})
    assert later.slot_of is earlier.slot_of
    assert effects_of(earlier, asked) == [1, 0, 2]
    assert effects_of(later, asked) == [3, 4, 5]
