"""Pool jobs that read from a model's state what a command needs."""

from isocal.calibration.config import ModelConfig
from isocal.calibration.model import inheritance
from isocal.calibration.released.upgrade import state_of
from isocal.engine.jobs.reports import read_from_state
from isocal.engine.pool.worker import Context
from isocal.store.encoding import encode
from isocal.store.states import State


async def read_inheritance(context: Context, name: str) -> tuple[ModelConfig, bytes]:
    """The model's config, and the stored command that gives another its delays and priors."""

    def read(config: ModelConfig, state: State) -> tuple[ModelConfig, bytes]:
        return config, encode(inheritance(config, state).to_record())

    return await read_from_state(context, name, read)


async def has_field(context: Context, name: str, field: str) -> bool:
    def read(config: ModelConfig, state: State) -> bool:
        core = state_of(config, state)[0].core
        return field in core.fields or field in core.ignored

    return await read_from_state(context, name, read)
