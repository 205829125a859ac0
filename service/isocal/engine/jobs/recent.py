"""The models that this pool process used last, so that its next job loads only what changed."""

from collections import OrderedDict
from dataclasses import dataclass

from isocal.calibration.model import Model
from isocal.store.states import State

_BYTES_PER_MODEL = 2**16
_COPIES = 3  # Of a state: as bytes, as the maths' arrays, and as the curves derived from those.


@dataclass(frozen=True)
class Loaded:
    state: State
    model: Model | None = None  # The maths that published `state`, ready to go on from there.

    @property
    def size(self) -> int:
        return _BYTES_PER_MODEL + self.state.size * (1 if self.model is None else _COPIES)


class RecentModels:
    def __init__(self) -> None:
        self._models: OrderedDict[str, Loaded] = OrderedDict()
        self._size = 0

    def take(self, name: str) -> Loaded:
        """A refit puts its model back only if it publishes, so a spoiled one is not used again."""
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
