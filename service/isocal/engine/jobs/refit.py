"""One refit, from lease to announcement, as a pool worker runs it."""

import gc
import logging
import time
from dataclasses import asdict, dataclass
from typing import Literal

from isocal.calibration import refit as maths
from isocal.calibration.sums.delta import Delta, model_grid
from isocal.engine.pool.worker import Context
from isocal.errors import DamagedRecordError, UnavailableError
from isocal.store.keys import OVERALL
from isocal.store.link import Link
from isocal.store.meta import Solver
from isocal.store.refits import (
    Claim,
    Publication,
    SupersededError,
    claim_refit,
    publish,
    read_deltas,
    read_states,
    report_failure,
)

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
        publication = await _fit(link, claim)
        status = await publish(link, claim, publication, settings.keep_versions)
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


async def _fit(link: Link, claim: Claim) -> Publication:
    meta = claim.meta
    deltas = await read_deltas(link, claim)
    grid = model_grid(meta.config)
    touched = {name for delta in deltas for name in Delta.from_record(grid, delta).segment_names}
    wanted = maths.segments_to_load(meta.config, touched, meta.fitted_id != meta.config_id)
    states = await read_states(link, claim.name, wanted, claim)
    overall = states.pop(OVERALL, None)
    if overall is None and meta.version:
        raise DamagedRecordError("the stored cells are missing")

    fit = maths.refit(meta.config, overall, states, deltas)
    return Publication(
        states={OVERALL: fit.state, **fit.segment_states},
        curves={OVERALL: fit.curve, **fit.segment_curves},
        cells=fit.cell_count,
        solver=Solver(**asdict(fit.solver)),
        predicted_over_observed=fit.predicted_over_observed,
    )
