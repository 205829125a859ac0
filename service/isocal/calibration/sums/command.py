"""Commands to a model. They queue up with its deltas, and keep their order."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

from isocal.calibration.errors import InvalidInputError
from isocal.calibration.inputs.categories import field_columns, segment_column
from isocal.calibration.record import Kind, Record, json_array, nest, part, read_json
from isocal.calibration.sums.delta import SEGMENT

Action = Literal["accept", "forget", "forget_field", "inherit"]


class Command(NamedTuple):
    """What to do.

    Attributes:
        action: `accept` lifts holds: those of `values`, or with none all. `forget` drops `values`,
            and `forget_field` a whole field. `inherit` takes the delays and priors in `legacy`.
        field: Whose `values` they are; the segments' by default.
    """

    action: Action
    values: Sequence[str] = ()
    field: str = SEGMENT
    legacy: Record | None = None

    def to_record(self) -> Record:
        words = json_array([self.action, list(self.values), self.field])
        return Kind.COMMAND.tag | {"command": words} | nest("legacy", self.legacy or {})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(*read_json(record, "command"))._replace(legacy=part("legacy", record))


def acceptance(segment: object = None, field: str | None = None, value: object = None) -> Command:
    """Check whose hold is to be accepted: a segment's, a field's value's, or with neither all."""
    if segment is not None and (field is not None or value is not None):
        raise InvalidInputError("segment", "give a segment, or a field and a value, not both")
    if (field is None) != (value is None):
        raise InvalidInputError(
            "value" if value is None else "field", "is missing; a field and a value go together"
        )
    if segment is None and field is None:
        return Command("accept")
    column = (
        segment_column(segment, 1) if field is None else field_columns({field: value}, 1).get(field)
    )
    if column is None or not column.names:
        raise InvalidInputError("segment" if field is None else "value", "must not be empty")
    return Command("accept", column.names, field or SEGMENT)
