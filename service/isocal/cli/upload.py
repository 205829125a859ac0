"""Sending a log so that no row counts twice, however often it is sent.

Nothing is kept on this side. The rows of each file go in blocks, whose idempotency keys come from
the rows before them, so a second run repeats the first run's keys.

A log may have grown in between, and its last block with it. So a partial block goes in pieces
whose sizes are powers of two, each keyed by its offset. When a key proves to have been used for
other rows, the piece is halved until it lines up with what was sent before.

The keys come from the rows as isocal 0.1 read them, where that differs from how they are read now,
so that a log which it sent is recognised too.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable
from itertools import chain, repeat
from typing import Any

import click
import numpy as np

from isocal.calibration.inputs.observations import Observations
from isocal.client import Client, IsocalError
from isocal.client.batches import TOO_LARGE, Wire
from isocal.client.replies import Receipt
from isocal.formats.read.ahead import one_ahead
from isocal.formats.read.rows import in_batches

# Part of the keys: with another size, a file that is half sent would be counted again.
BLOCK_ROWS = 8192
_BUSY = 429
# A log can be sent faster than it is learned. Each try is itself retried for some seconds.
_TRIES_WHILE_BUSY = 30
_NO_ROWS = Observations.from_columns([], [])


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
        self._beginnings = Counter[bytes]()

    @property
    def rows_sent(self) -> int:
        return self.new_rows + self.old_rows

    def send_file(self, rows: Iterable[Observations], first_read: Iterable[Observations]) -> None:
        """`first_read` is the file as 0.1 read it, or nothing if that is known to be the same."""
        history = hashlib.sha256(self._tag.encode(errors="replace"))
        blocks = in_batches(one_ahead(rows), BLOCK_ROWS)
        older = chain(in_batches(one_ahead(first_read), BLOCK_ROWS), repeat(None))
        for index, (block, old) in enumerate(zip(blocks, older, strict=False)):
            fingerprint = (old or block).fingerprint()
            if index == 0:
                # With no rows before it, the first block is known by its own. Two files of one
                # log may begin alike.
                history.update(fingerprint + b"." * self._beginnings[fingerprint])
                self._beginnings[fingerprint] += 1
            if old and not np.array_equal(old.scores[: len(block)], block.scores):
                old = None
            key, offset = f"ingest-{history.hexdigest()[:32]}", 0
            while offset < len(block):
                rest = len(block) - offset
                size = rest if index == 0 else 1 << (rest.bit_length() - 1)
                self._send_piece(block, old, key, offset, offset + size)
                offset += size
            history.update(fingerprint)

    def first_verdict(self, question: str, verdict: bool) -> bool:
        """Have the service remember `verdict`, unless an earlier run left one: then give that."""
        key = hashlib.sha256(f"{self._tag} {question}".encode(errors="replace")).hexdigest()
        # Batches with no rows, which differ only in their form.
        mark = _NO_ROWS if verdict else Observations.from_columns([], impressions=[], clicks=[])
        return verdict == (self._post(mark, f"ingest-verdict-{key[:32]}") is not None)

    def wait_for_curve(self) -> int | None:
        """A version that includes all that was sent; None if the refit fails or is very slow."""
        return self._run(self._wire.post(self._model, _NO_ROWS, None, wait=True)).get("version")

    def _send_piece(
        self, block: Observations, old: Observations | None, key: str, start: int, stop: int
    ) -> None:
        piece, receipt = block if stop - start == len(block) else block[start:stop], None
        try:
            receipt = self._post(piece, f"{key}:{start}")
            if receipt is None and old is not None:
                # The key is spent, so this can only be found to be a duplicate, or not.
                end = len(old) if len(piece) == len(block) else stop
                receipt = self._post(old[start:end], f"{key}:{start}")
                self.old_rows_differ |= receipt is not None
        except IsocalError as error:
            if error.status != TOO_LARGE or len(piece) == 1:
                raise
        if receipt is not None:
            self.old_rows += len(piece) * receipt["duplicate"]
            self.new_rows += len(piece) * (not receipt["duplicate"])
        elif len(piece) > 1:
            half = start + len(piece) // 2
            self._send_piece(block, old, key, start, half)
            self._send_piece(block, old, key, half, stop)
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
            # The service of isocal 0.1 gives no codes, and names a field in most other refusals.
            if error.code == "key_reused" or (error.code, error.status, error.field) == (
                None,
                422,
                None,
            ):
                return None
            if error.status != _BUSY or tries == 1:
                raise
        return self._post(piece, key, tries - 1)
