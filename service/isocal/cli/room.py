"""Whether a model has room for a whole log, found out before any of it is sent."""

from contextlib import suppress
from math import inf

import click
import numpy as np

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.categories import MAX_FIELDS
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.record import Floats
from isocal.cli.upload import BLOCK_ROWS, Upload
from isocal.client import NotFoundError
from isocal.client.batches import types_of


class Room:
    """Give `take` each piece of the log, and then call `check`."""

    def __init__(self, upload: Upload, model: str) -> None:
        self._upload = upload
        self._max_segments = self._max_cells = inf
        with suppress(NotFoundError):  # The service of isocal 0.1 does not say.
            limits = upload.limits()
            self._max_segments, self._max_cells = limits["max_segments"], limits["max_exact_cells"]

        self.config, self.is_exact, self._cells = ModelConfig(), False, 0
        self._segments: set[str] = set()
        self._fields: set[str] = set()
        with suppress(NotFoundError):
            status = upload.status(model)
            self.config, self._cells = types_of(status), status["cells"]
            self.is_exact = (status["config"] or {}).get("binning") == "exact"
            self._fields = set(status.get("field_values") or ())
            self._segments = {s["name"] for s in upload.segments(model) if not s["expired"]}
        self._segments_before = len(self._segments)
        self._scores = np.empty(0)
        self._beginning = ""
        # The most cells that sending would need at once, if all the log's scores were new.
        self._needed = 0

    def take(self, piece: Observations) -> None:
        self._fields.update(name for name, values in piece.fields.items() if values.names)
        if len(self._fields) > MAX_FIELDS:
            raise _refusal(
                f"a model may have {MAX_FIELDS} fields, and with the log's this one would have "
                f"{len(self._fields)}. Give fewer with --field-column, or use another model"
            )
        if piece.segments:
            self._segments.update(piece.segments.names)
            if len(self._segments) > max(self._max_segments, self._segments_before):
                raise self._too_many_segments()
        if self.is_exact and len(piece):
            self._beginning = self._beginning or piece[:BLOCK_ROWS].fingerprint().hex()
            for start in range(0, len(piece), BLOCK_ROWS):
                self._take_scores(np.unique(piece.scores[start : start + BLOCK_ROWS]))

    def check(self) -> None:
        """The model's own scores are not known here, so the log's all count as new.

        They are not new if an earlier run has sent them, so that run's verdict holds.
        """
        # With room for the log twice over, a second run will need no verdict.
        if self._needed and self._cells + 2 * self._needed > self._max_cells:
            fits = self._cells + self._needed <= self._max_cells
            question = f"{self._beginning} fits in {self._max_cells} cells"
            if not (self._upload.first_verdict(question, fits) or fits):
                raise self._too_many_scores()

    def _take_scores(self, distinct: Floats) -> None:
        # The service counts all of a block's scores as new, until it has folded them.
        self._needed = max(self._needed, self._scores.size + distinct.size)
        if self._needed > self._max_cells:
            raise self._too_many_scores()
        places = np.searchsorted(self._scores, distinct)
        is_new = places == np.searchsorted(self._scores, distinct, "right")
        if is_new.any():
            self._scores = np.insert(self._scores, places[is_new], distinct[is_new])

    def _too_many_segments(self) -> click.ClickException:
        return _refusal(
            f"the log has too many segments: a model may have {self._max_segments:,}, and this one "
            f"has {self._segments_before:,}. Give that column as --field-column, which takes any "
            "number of values, or raise the service's --max-segments"
        )

    def _too_many_scores(self) -> click.ClickException:
        return _refusal(
            f"the log has too many distinct scores: exact binning keeps at most "
            f"{self._max_cells:,}, and the model has {self._cells:,}. Use a model with "
            '"binning": "auto", or raise the service\'s --max-exact-cells'
        )


def _refusal(problem: str) -> click.ClickException:
    return click.ClickException(f"{problem}.\nNothing was sent.")
