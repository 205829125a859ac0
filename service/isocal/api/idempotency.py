"""The Idempotency-Key of a request that changes a model."""

from typing import Annotated

from fastapi import Depends, Header

from isocal.store.keys import new_token


async def _key(
    key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            min_length=1,
            max_length=255,
            description="Makes a retry take effect once.",
        ),
    ] = None,
) -> bytes:
    """A request with no key gets one, which makes the service's own retries safe."""
    return (key or new_token()).encode("latin-1")


IdempotencyKey = Annotated[bytes, Depends(_key)]
