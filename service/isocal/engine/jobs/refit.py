"""One refit, from lease to announcement, as a pool worker runs it."""

import gc
import logging
import time
from dataclasses import asdict, dataclass
from typing import Literal

from isocal.calibration import warm_up as maths
from isocal.calibration.model import Model
from isocal.calibration.record import Record
from isocal.engine.jobs.recent import Loaded, recent_models
from isocal.engine.pool.worker import Context
from isocal.errors import DamagedRecordError, UnavailableError
from isocal.store.meta import Meta, Solver
from isocal.store.refits import Publication, claim_refit, publish, read_deltas, report_failure
from isocal.store.states import State, SupersededError, load_state

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RefitOutcome:
    status: Literal["skipped", "done", "more", "superseded", "failed"]
    seconds: float = 0
    solver: Solver | None = None


async def warm_up(context: Context) -> None:
    maths.warm_up()
    gc.freeze()  # A full collection of Numba's heap would take longer than a refit.


async def refit_model(context: Context, name: str, replica: str) -> RefitOutcome:
    link, settings, start = context.link, context.settings, time.perf_counter()
    claim = await claim_refit(link, name, replica, settings.lease_seconds)
    if claim is None:
        return RefitOutcome("skipped")
    try:
        deltas = await read_deltas(link, claim)
        _, state = await load_state(link, name, recent_models.take(name).state, claim)
        publication = _fit(claim.meta, state, deltas)
        status, state = await publish(link, claim, state, publication, settings)
        recent_models.put(name, Loaded(state), settings.state_cache_bytes)
    except SupersededError:
        return RefitOutcome("superseded")
    except UnavailableError:
        raise
    except Exception as error:
        damaged = isinstance(error, DamagedRecordError)
        reason = str(error) if damaged else f"the refit failed: {error!r}"
        if not await report_failure(link, name, replica, reason):
            return RefitOutcome("superseded")
        details = {"model": name, "reason": reason}
        logger.error("A refit failed", extra=details, exc_info=not damaged)
        return RefitOutcome("failed")
    return RefitOutcome(status, time.perf_counter() - start, publication.solver)


def _fit(meta: Meta, state: State, deltas: list[Record]) -> Publication:
    fit = Model(meta.config, state).learn(meta.config, deltas)
    return Publication(
        states=fit.states,
        curves=fit.curves,
        cells=fit.cell_count,
        solver=Solver(**asdict(fit.solver)),
        predicted_over_observed=fit.predicted_over_observed,
    )
