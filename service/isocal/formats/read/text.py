"""Bytes to lines of text, whatever saved them."""

import codecs
import io
import re
from collections.abc import Iterator

from isocal.formats.errors import FileError, TooLargeError
from isocal.formats.read.options import ReadOptions
from isocal.formats.read.source import Source

_BLOCK_CHARACTERS = 1 << 17
_MAX_LINE_CHARACTERS = 1 << 20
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


def line_blocks(source: Source, options: ReadOptions) -> Iterator[list[str]]:
    """Yield a file's lines a block at a time. Every line end becomes "\\n".

    Bytes that do not decode are kept as surrogates: they matter only if a value that is read
    holds them, and `as_windows_1252` deals with them there.
    """
    encoding = _encoding(source.head(), options)
    lines_read = 0
    with source.open() as stream, io.TextIOWrapper(stream, encoding, "surrogateescape") as text:
        try:
            while block := text.read(_BLOCK_CHARACTERS):
                line_rest = text.readline(_MAX_LINE_CHARACTERS)
                lines = io.StringIO(block + line_rest).readlines()
                lines_read += len(lines)
                if len(line_rest) == _MAX_LINE_CHARACTERS:
                    raise FileError(
                        f"line {lines_read} is over {_MAX_LINE_CHARACTERS:,} characters long; "
                        "each row needs a line of its own"
                    )
                if source.limits and lines_read > _MAX_LINES_PER_ROW * source.limits.rows + 1000:
                    raise TooLargeError(
                        f"the body has far more lines than the {source.limits.rows:,} rows that "
                        "a batch may have; send it in parts"
                    )
                yield lines
        except UnicodeError:
            raise FileError(
                f"the text is not valid {encoding}, or is cut short; name its encoding with "
                + options.spell("encoding", "NAME")
            ) from None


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
