"""Bytes to lines of text, whatever saved them."""

import codecs
import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise

import numpy as np

from isocal.formats.errors import FileError, TooLargeError
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import Source

_BLOCK_BYTES = 1 << 21
_MAX_LINE_BYTES = 1 << 20
# Blank lines are not rows, but they take time to pass over.
_MAX_LINES_PER_ROW = 4

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
# Other code pages, read as Windows-1252, give runs of accents or symbols that no name has.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž‘’“”–—…€°ªº«»®™\xa0]")


def head_text(head: bytes, options: ReadOptions) -> str:
    """The start of a file as text, good enough to tell its format."""
    try:
        return head.decode(_encoding(head, options), "replace")
    except UnicodeError:
        return ""


def line_blocks(source: Source, options: ReadOptions) -> Iterator[tuple[int, bytes]]:
    """Yield whole lines a block at a time, with the number of the first, as UTF-8 ending in "\\n".

    Bytes that do not decode are kept: they matter only if a value that is read holds them, and
    `as_windows_1252` deals with them there.
    """
    line, rest = 1, b""
    pieces = filter(None, _utf8_pieces(source, options))
    for piece, following in pairwise(chain(pieces, [b""])):
        piece = rest + piece
        # The line feed of a closing carriage return may be in the next piece.
        end = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1
        block, rest = _normalised(piece[:end]), piece[end:]
        if not following and 0 < len(rest) <= _MAX_LINE_BYTES:
            block += _normalised(rest + b"\n")
        if block:
            yield line, block
            line += count_lines(block)
        if len(rest) > _MAX_LINE_BYTES:
            raise FileError(
                f"line {line} is over {_MAX_LINE_BYTES:,} characters long; "
                "each row needs a line of its own"
            )
        if source.limits and line > _MAX_LINES_PER_ROW * source.limits.rows + 1000:
            raise TooLargeError(
                f"the body has far more lines than the {source.limits.rows:,} rows that "
                "a batch may have; send it in parts"
            )


def whole_text(source: Source, options: ReadOptions, max_bytes: int) -> bytes | None:
    """All of a file as UTF-8, or None if that is longer than `max_bytes`."""
    text = bytearray()
    for piece in _utf8_pieces(source, options):
        text += piece
        if len(text) > max_bytes:
            return None
    return bytes(text).removeprefix(codecs.BOM_UTF8)


def count_lines(block: bytes) -> int:
    """Several times as quick as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def lines_of(block: bytes) -> list[str]:
    return io.StringIO(decoded(block)).readlines()


def decoded(text: bytes) -> str:
    return text.decode(errors="surrogateescape")


def encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _utf8_pieces(source: Source, options: ReadOptions) -> Iterator[bytes]:
    encoding = _encoding(source.head(), options)
    with source.open() as stream:
        if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            yield from iter(partial(stream.read, _BLOCK_BYTES), b"")
            return
        decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
        try:
            while piece := stream.read(_BLOCK_BYTES):
                yield encoded(decoder.decode(piece))
            yield encoded(decoder.decode(b"", final=True))
        except UnicodeError:
            raise FileError(
                f"the text is not valid {encoding}, or is cut short; name its encoding with "
                + options.spell("encoding", "NAME")
            ) from None


def _normalised(block: bytes) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if codecs.BOM_UTF8[:1] in block:
        # Each of the files that were joined may begin with a byte-order mark.
        block = block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return block


def as_windows_1252(text: str) -> str:
    """Read the bytes that did not decode in the commonest legacy code page."""
    return text if text.isascii() else text.translate(_AS_WINDOWS_1252)


def has_undecoded_bytes(text: str) -> bool:
    return _UNDECODED.search(text) is not None


def looks_western(text: str) -> bool:
    return _NOT_WESTERN.search(text) is None and re.search("[A-Za-z]", text) is not None


def _encoding(head: bytes, options: ReadOptions) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if options.encoding:
        return options.encoding
    # UTF-16 with no mark: every second byte of ASCII text is zero.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 3:
            return encoding
    return "utf-8"
