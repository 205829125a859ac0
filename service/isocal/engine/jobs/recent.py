"""The states that this pool process used last, so that its next job loads only what changed."""

from collections import OrderedDict
from dataclasses import dataclass

from isocal.store.states import State

_BYTES_PER_MODEL = 2**16


@dataclass(frozen=True)
class Loaded:
    state: State

    @property
    def size(self) -> int:
        return _BYTES_PER_MODEL + self.state.size


class RecentModels:
    def __init__(self) -> None:
        self._models: OrderedDict[str, Loaded] = OrderedDict()
        self._size = 0

    def take(self, name: str) -> Loaded:
        """A job puts a model back only if it succeeds, so one that it spoils is not used again."""
        if (loaded := self._models.pop(name, None)) is None:
            return Loaded(State())
        self._size -= loaded.size
        return loaded

    def put(self, name: str, loaded: Loaded, capacity: int) -> None:
        self._models[name] = loaded
        self._size += loaded.size
        while self._size > capacity:
            self.take(next(iter(self._models)))


recent_models = RecentModels()
