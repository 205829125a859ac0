"""Sending a log so that no row counts twice, however often it is sent.

Nothing is kept on this side. Each place in a file has an idempotency key, which comes from the rows
before it, so a second run repeats the first run's keys. Rows go in pieces whose sizes are powers of
two, each under the key of its start.

An earlier run may have cut other pieces: the log has grown since, or the run was isocal 0.1's. So
when a key proves to have been used for other rows, the piece is halved until it lines up with what
was sent before.

The keys come from the rows as 0.1 read them, where that differs from how they are read now, so
that a log which it sent is always recognised.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import click
import numpy as np

from isocal.calibration.inputs.observations import Observations
from isocal.client import Client, InvalidRequestError, IsocalError
from isocal.client.batches import TOO_LARGE, Wire
from isocal.client.replies import Receipt
from isocal.formats.read.ahead import one_ahead
from isocal.formats.read.rows import in_batches

# Part of the keys: with another size, a file that is half sent would be counted again.
BLOCK_ROWS = 8192
# A large piece costs the service far less for each row, because its rows share sums. With fields
# they seldom do, and a large piece would only hold up other writers.
_MOST_BLOCKS, _MOST_BLOCKS_WITH_FIELDS = 64, 8
_BUSY = 429
# A log can be sent faster than it is learned. Each try is itself retried for some seconds.
_TRIES_WHILE_BUSY = 30
_NO_ROWS = Observations.from_columns([], [])


class _Span(NamedTuple):
    """Whole blocks of a file, but for the last, and a key for each.

    `first_read` is the same rows as 0.1 read them, if that is known to differ.
    """

    rows: Observations
    first_read: Observations | None
    keys: list[str]


class Upload(Client):
    """Sends one log. `new_rows` and `old_rows` count those acknowledged so far.

    `old_rows_differ` says that some of the old were stored as they were read another way.
    """

    def __init__(self, model: str, tag: str, **connection: Any) -> None:
        super().__init__(**connection)
        self.new_rows = self.old_rows = 0
        self.old_rows_differ = False
        self._model, self._tag = model, tag
        self._wire = Wire()
        self._uncoded_refusal = ""
        self._beginnings = Counter[bytes]()

    @property
    def rows_sent(self) -> int:
        return self.new_rows + self.old_rows

    def send_file(
        self, rows: Iterable[Observations], first_read: Iterable[Observations], *, is_exact: bool
    ) -> None:
        """`first_read` is the file as 0.1 read it, or nothing if that is known to be the same.

        With exact binning, pieces stay small, since all their scores count towards its limit.
        """
        blocks = self._blocks(rows, first_read)
        for index, span in enumerate(one_ahead(blocks if is_exact else _joined(blocks))):
            start = 0
            while rest := len(span.rows) - start:
                size = rest if index == 0 else 1 << (rest.bit_length() - 1)
                self._send_piece(span, start, start + size)
                start += size

    def first_verdict(self, question: str, verdict: bool) -> bool:
        """Have the service remember `verdict`, unless an earlier run left one: then give that."""
        key = hashlib.sha256(f"{self._tag} {question}".encode(errors="replace")).hexdigest()
        # Batches with no rows, which differ only in their form.
        mark = _NO_ROWS if verdict else Observations.from_columns([], impressions=[], clicks=[])
        return verdict == (self._post(mark, f"ingest-verdict-{key[:32]}") is not None)

    def was_marked(self, mark: bytes) -> bool:
        """Have the service remember `mark` until a rewind undoes the rows sent so far."""
        receipt = self._post(_NO_ROWS, f"ingest-mark-{hashlib.sha256(mark).hexdigest()[:32]}")
        return receipt is not None and receipt["duplicate"]

    def wait_for_curve(self) -> int | None:
        """A version that includes all that was sent; None if the refit fails or is very slow."""
        return self._run(self._wire.post(self._model, _NO_ROWS, None, wait=True)).get("version")

    def _blocks(
        self, rows: Iterable[Observations], first_read: Iterable[Observations]
    ) -> Iterator[_Span]:
        history = hashlib.sha256(self._tag.encode(errors="replace"))
        older = chain(in_batches(first_read, BLOCK_ROWS), repeat(None))
        for index, (block, old) in enumerate(
            zip(in_batches(rows, BLOCK_ROWS), older, strict=False)
        ):
            fingerprint = (old or block).fingerprint()
            if index == 0:
                # With no rows before it, the first block is known by its own. Two files of one
                # log may begin alike.
                history.update(fingerprint + b"." * self._beginnings[fingerprint])
                self._beginnings[fingerprint] += 1
            is_in_step = old and np.array_equal(old.scores[: len(block)], block.scores)
            yield _Span(block, old if is_in_step else None, [f"ingest-{history.hexdigest()[:32]}"])
            history.update(fingerprint)

    def _send_piece(self, span: _Span, start: int, stop: int) -> None:
        is_whole = stop - start == len(span.rows)
        piece, receipt = span.rows if is_whole else span.rows[start:stop], None
        key = f"{span.keys[start // BLOCK_ROWS]}:{start % BLOCK_ROWS}"
        try:
            receipt = self._post(piece, key)
            if receipt is None and (old := span.first_read):
                # The key is spent, so this can only be found to be a duplicate, or not.
                receipt = self._post(old if is_whole else old[start:stop], key)
                self.old_rows_differ |= receipt is not None
        except IsocalError as error:
            if error.status != TOO_LARGE or len(piece) == 1:
                raise
        if receipt is not None:
            self.old_rows += len(piece) * receipt["duplicate"]
            self.new_rows += len(piece) * (not receipt["duplicate"])
        elif len(piece) > 1:
            half = start + len(piece) // 2
            self._send_piece(span, start, half)
            self._send_piece(span, half, stop)
        elif self._uncoded_refusal:
            raise click.ClickException(f"after {self.rows_sent:,} rows: {self._uncoded_refusal}")
        else:
            raise click.ClickException(
                f"the first {self.rows_sent:,} rows had been sent, but the file has since been "
                "edited or cut somewhere after them, or was then read in another way, so no more "
                "were. Put the rows that are new in a file of their own, undo the earlier run with "
                "`isocal rewind`, or count all of it again with --tag"
            )

    def _post(
        self, piece: Observations, key: str, tries: int = _TRIES_WHILE_BUSY
    ) -> Receipt | None:
        """None if the key was used for other rows."""
        try:
            return self._run(self._wire.post(self._model, piece, key))
        except IsocalError as error:
            if error.code == "key_reused":
                return None
            # The service of isocal 0.1 has no codes. Its refusals that name no field may be this.
            if (error.code, error.field) == (InvalidRequestError.code, None):
                self._uncoded_refusal = error.detail
                return None
            if error.status != _BUSY or tries == 1:
                raise
        return self._post(piece, key, tries - 1)


def _joined(blocks: Iterator[_Span]) -> Iterator[_Span]:
    """Join 1, 1, 2, 4… blocks, so that each span starts at a multiple of its size."""
    done = 0
    for first in blocks:
        most = _MOST_BLOCKS_WITH_FIELDS if first.rows.fields else _MOST_BLOCKS
        group = [first, *islice(blocks, min(done & -done or 1, most) - 1)]
        old = [block.first_read for block in group if block.first_read]
        yield _Span(
            Observations.concatenate([block.rows for block in group]),
            Observations.concatenate(old) if len(old) == len(group) else None,
            [block.keys[0] for block in group],
        )
        done += len(group)
