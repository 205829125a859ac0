"""How one pass over a log reads it, and what the pass has to tell its user."""

from dataclasses import dataclass, field

from isocal.formats.read.options import ReadOptions


@dataclass
class Reading:
    """Describes what has been read so far.

    `isocal ingest` knows a log by its rows as isocal 0.1 read them, so that it counts none twice
    after an upgrade. A rule that reads a file which 0.1 accepted in another way must therefore be
    off when `as_first_release` is set, and must otherwise set `departs`.

    Attributes:
        has_probabilities: Whether the model's scores are the probabilities of its labels.
        rows_judged: By header, how many rows have been looked at for columns that were left out.
        columns: The header of the column that plays each role, such as "score" or "fields.site".
        unused: The headers of the columns that play none.
        warnings: By topic, the guesses and doubts that a user should check.
        first_skipped: What was wrong with the first few of the `skipped` rows.
    """

    options: ReadOptions
    as_first_release: bool = False
    departs: bool = False
    has_probabilities: bool = True
    rows_judged: dict[tuple[str, ...], int] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    skipped: int = 0
    first_skipped: list[str] = field(default_factory=list)

    def warn(self, topic: str, warning: str) -> None:
        self.warnings.setdefault(topic, warning)

    def depart(self, topic: str, warning: str) -> None:
        self.departs = True
        self.warn(topic, warning)
