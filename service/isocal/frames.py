"""Freeing what a failed call held."""


def release_frames(error: BaseException | None) -> None:
    """Let go of the calls that `error` ended, once it has been dealt with.

    Their variables can hold a whole unpacked body. An error is often part of a cycle, and the
    collector, which counts objects and not bytes, would let dozens of such bodies pile up.
    """
    while error is not None:
        error.__traceback__ = None
        error = error.__context__
