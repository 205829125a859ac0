"""The two encodings that Triton's clients offer, in both directions."""

import asyncio
import re
import zlib

from starlette.exceptions import HTTPException
from starlette.responses import Response

from isocal.api.access import Headers
from isocal.errors import MalformedError
from isocal.formats import gunzip
from isocal.formats.read.source import Limits

_WINDOW_BITS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": zlib.MAX_WBITS}
_REFUSED = re.compile(r";\s*q=0(\.0*)?\s*$")
_ONE_PACKET = 1400


def decompress(body: bytes, headers: Headers, max_bytes: int) -> bytes:
    match headers.get(b"content-encoding", b"identity").lower():
        case b"identity":
            return body
        case b"gzip":
            return gunzip(body, max_bytes)
        case b"deflate":
            return _inflate(body, max_bytes)
    raise HTTPException(415, "Content-Encoding: use gzip, deflate, or none")


async def compressed_response(
    body: bytes, reply_headers: dict[str, str], request_headers: Headers
) -> Response:
    """Compress if the caller accepts that and it is worth the time."""
    if len(body) > _ONE_PACKET and (encoding := _accepted_encoding(request_headers)):
        # zlib releases the GIL, so other predictions go on meanwhile.
        body = await asyncio.to_thread(zlib.compress, body, 1, _WINDOW_BITS[encoding])
        reply_headers = reply_headers | {"Content-Encoding": encoding}
    return Response(body, headers=reply_headers)


def _accepted_encoding(headers: Headers) -> str | None:
    offers = headers.get(b"accept-encoding", b"").decode("latin-1").lower().split(",")
    accepted = {offer.partition(";")[0].strip() for offer in offers if not _REFUSED.search(offer)}
    return next((encoding for encoding in _WINDOW_BITS if encoding in accepted), None)


def _inflate(body: bytes, max_bytes: int) -> bytes:
    stream = zlib.decompressobj()
    try:
        unpacked = stream.decompress(body, max_bytes + 1)
    except zlib.error as error:
        raise MalformedError(f"body: the deflate data is damaged ({error})") from None
    Limits(rows=0, bytes=max_bytes).check_bytes(len(unpacked))
    if not stream.eof or stream.unused_data:
        raise MalformedError("body: the deflate data is cut short, or has bytes after its end")
    return unpacked
