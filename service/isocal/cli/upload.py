"""Sending a log so that no row counts twice, however often it is sent.

Nothing is kept on this side. The rows go in blocks, whose idempotency keys come from the rows
before them, so a second run repeats the first run's keys.

A log may have grown in between, and its last block with it. So a partial block goes in pieces
whose sizes are powers of two, each keyed by its offset. When a key proves to have been used for
other rows, the piece is halved until it lines up with what was sent before.
"""

import hashlib
import uuid
from collections.abc import Iterable

import click

from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.client import Client, IsocalError
from isocal.client.batches import TOO_LARGE, known_config, post_batch

# Part of the keys: with another size, a file that is half sent would be counted again.
BLOCK_ROWS = 8192


class Upload(Client):
    """Sends one log. `new_rows` and `old_rows` count those acknowledged so far."""

    new_rows = 0
    old_rows = 0

    @property
    def rows_sent(self) -> int:
        return self.new_rows + self.old_rows

    def config_of(self, model: str) -> ModelConfig:
        return self._run(known_config(model))

    def send_blocks(self, model: str, blocks: Iterable[Observations], tag: str) -> None:
        history = hashlib.sha256(tag.encode(errors="replace"))
        for index, block in enumerate(blocks):
            if index == 0:
                # With no rows before it, the first block is known by its own.
                history.update(block.fingerprint())
            key, offset = f"ingest-{history.hexdigest()[:32]}", 0
            while offset < len(block):
                rest = len(block) - offset
                size = rest if index == 0 else 1 << (rest.bit_length() - 1)
                self._send_piece(model, block[offset : offset + size], key, offset)
                offset += size
            history.update(block.fingerprint())

    def wait_for_curve(self, model: str) -> int | None:
        """A version that includes all that was sent; None if the refit fails or is very slow."""
        nothing = Observations.from_columns([], [])
        return self._run(post_batch(model, nothing, uuid.uuid4().hex, wait=True)).get("version")

    def _send_piece(self, model: str, piece: Observations, key: str, offset: int) -> None:
        try:
            receipt = self._run(post_batch(model, piece, f"{key}:{offset}"))
        except IsocalError as error:
            is_key_used = error.code == "key_reused"
            if len(piece) > 1 and (is_key_used or error.status == TOO_LARGE):
                half = len(piece) // 2
                self._send_piece(model, piece[:half], key, offset)
                self._send_piece(model, piece[half:], key, offset + half)
            elif is_key_used:
                raise click.ClickException(
                    f"the first {self.rows_sent:,} rows had been sent, but the file has since been "
                    "edited or cut somewhere after them, so no more were. Put the rows that are "
                    "new in a file of their own, or count all of it again with --tag"
                ) from None
            else:
                raise
        else:
            if receipt["duplicate"]:
                self.old_rows += len(piece)
            else:
                self.new_rows += len(piece)
