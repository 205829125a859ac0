"""One refit, from lease to announcement, as a pool worker runs it."""

import gc
import logging
import time
from dataclasses import asdict, dataclass
from typing import Literal

from isocal.calibration import warm_up as maths
from isocal.calibration.model import Model
from isocal.calibration.quality.status import Health
from isocal.engine.jobs.recent import Loaded, recent_models
from isocal.engine.pool.worker import Context
from isocal.errors import DamagedRecordError, UnavailableError
from isocal.store.backlog import Portion, choose_portion, read_deltas
from isocal.store.meta import Solver
from isocal.store.refits import Publication, claim_refit, publish, report_failure
from isocal.store.states import Claim, SupersededError, load_state

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RefitOutcome:
    status: Literal["skipped", "done", "more", "superseded", "failed"]
    seconds: float = 0
    solver: Solver | None = None
    is_behind: bool = False  # Whether it took only a portion of the deltas that it found.


async def warm_up(context: Context) -> None:
    maths.warm_up()
    gc.freeze()  # A full collection of Numba's heap would take longer than a refit.


async def refit_model(context: Context, name: str, replica: str) -> RefitOutcome:
    link, settings, start = context.link, context.settings, time.perf_counter()
    claim = await claim_refit(link, name, replica, settings.lease_seconds)
    if claim is None:
        return RefitOutcome("skipped")
    try:
        portion = await choose_portion(link, claim)
        status, publication = await _refit(context, claim, portion, start)
    except SupersededError:
        return RefitOutcome("superseded")
    except UnavailableError:
        raise
    except Exception as error:
        damaged = isinstance(error, DamagedRecordError)
        reason = str(error) if damaged else f"the refit failed: {error!r}"
        overran = isinstance(error, MemoryError)
        if not await report_failure(link, name, replica, reason, overran=overran):
            return RefitOutcome("superseded")
        details = {"model": name, "reason": reason}
        logger.error("A refit failed", extra=details, exc_info=not damaged)
        return RefitOutcome("failed")
    _log_health(name, claim.meta.vitals["health"], publication.vitals["health"])
    is_behind = claim.meta.folded + portion.count < claim.meta.appended
    return RefitOutcome(status, time.perf_counter() - start, publication.solver, is_behind)


async def _refit(
    context: Context, claim: Claim, portion: Portion, start: float
) -> tuple[Literal["done", "more"], Publication]:
    link, settings, meta = context.link, context.settings, claim.meta
    deltas = await read_deltas(link, claim, portion)
    recent = recent_models.take(claim.name)
    _, state = await load_state(link, claim.name, recent.state, claim)
    is_current = state is recent.state and meta.fitted_id == meta.config_id
    model = recent.model if recent.model and is_current else Model(meta.config, state)

    update = model.learn(meta.config, deltas)
    publication = Publication(
        states=update.states,
        curves=update.curves,
        cells=update.cell_count,
        solver=Solver(**asdict(update.solver)),
        predicted_over_observed=update.predicted_over_observed,
        vitals=update.status,
        seconds=time.perf_counter() - start,
    )
    status, state = await publish(link, claim, portion, state, publication, settings)
    recent_models.put(claim.name, Loaded(state, model), settings.state_cache_bytes)
    return status, publication


def _log_health(name: str, before: Health, health: Health) -> None:
    def summary(of: Health) -> dict[str, object]:
        return {"state": of["state"], "segments": of["segments"], "values": of.get("values", [])}

    if summary(before) != summary(health):
        level = logging.INFO if health["state"] == "ok" else logging.WARNING
        details = {"model": name, **summary(health), "reason": health["reason"]}
        logger.log(level, "A model's health changed", extra=details)
