"""A refit's dealings with the store: claim, then publish or report a failure."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from isocal.calibration.quality.status import Vitals
from isocal.calibration.record import Record
from isocal.settings import Settings
from isocal.store.backlog import Portion, next_allowance
from isocal.store.checkpoints import automatic_lifetimes, budget
from isocal.store.encoding import encode
from isocal.store.keys import new_token
from isocal.store.link import Link
from isocal.store.meta import LastRefit, Solver, pairs, parse_meta
from isocal.store.models import config_text
from isocal.store.scripts import pack
from isocal.store.states import Claim, State, SupersededError
from isocal.store.versions import Summary, expired_versions, read_versions


@dataclass(frozen=True)
class Publication:
    """The parts that a refit changed, with `None` for one that it removed, and its figures."""

    states: Mapping[str, Record | None]
    curves: Mapping[str, Record | None]
    cells: int
    solver: Solver
    predicted_over_observed: float | None
    vitals: Vitals
    seconds: float = 0  # That the refit has taken so far.


async def claim_refit(link: Link, name: str, replica: str, lease_seconds: float) -> Claim | None:
    """Take the lease. `None` if there is nothing to do, or another replica is doing it."""
    token = new_token()
    lease_ms = max(1, round(1000 * lease_seconds))
    reply = await link.script("claim", name, token=token, replica=replica, lease_ms=lease_ms)
    if reply in (b"idle", b"leased"):
        return None
    return Claim(name, replica, token, parse_meta(pairs(reply)))


async def publish(
    link: Link,
    claim: Claim,
    portion: Portion,
    before: State,
    publication: Publication,
    settings: Settings,
) -> tuple[Literal["done", "more"], State]:
    """Store a new version and drop the deltas that it folded, or raise `SupersededError`.

    Returns "more" if other deltas wait, and the new version's state.
    """
    meta, now = claim.meta, time.time()
    summary = Summary(
        token=claim.token,
        created_at=now,
        observations=portion.observations,
        method=str(meta.config.method),
    )
    last_refit = LastRefit(
        published_at=now,
        solver=publication.solver,
        predicted_over_observed=publication.predicted_over_observed,
        vitals=publication.vitals,
    )
    states, curves = _encoded(publication.states), _encoded(publication.curves)
    after = before.changed(meta.version + 1, claim.token, states)
    versions = await read_versions(link, claim.name)
    keep_previous, keep_new = automatic_lifetimes(
        meta.last_refit.published_at if meta.last_refit else None,
        now,
        settings.checkpoint_interval,
        has_checkpoint=meta.checkpoints > 0,
    )
    blobs, blob_sizes = pack([*states.values(), *curves.values()])
    outcome = await link.script(
        "publish",
        claim.name,
        blobs,
        token=claim.token,
        replica=claim.replica,
        incarnation=meta.incarnation,
        after=meta.version,
        config=config_text(meta.config),
        config_id=meta.config_id,
        folded=meta.folded + portion.count,
        folded_at=portion.last_arrival,
        folded_observations=portion.observations,
        folded_bytes=portion.size,
        folded_cells=portion.cells,
        allowance=next_allowance(meta, portion, publication.seconds / settings.max_refit_seconds),
        cells=publication.cells,
        state_bytes=after.size,
        summary=summary.model_dump_json(),
        last_refit=last_refit.model_dump_json(),
        drop=expired_versions(versions, settings.keep_versions),
        keep_previous=keep_previous if before.size <= settings.max_checkpoint_bytes else 0,
        keep_new=keep_new if after.size <= settings.max_checkpoint_bytes else 0,
        budget=budget(settings),
        states=list(states),
        curves=list(curves),
        blob_sizes=blob_sizes,
    )
    if outcome == b"superseded":
        raise SupersededError
    return "more" if outcome == b"more" else "done", after


async def report_failure(
    link: Link, name: str, replica: str, error: str, *, overran: bool = False
) -> bool:
    """Show `error` in the model's status, unless the replica's claim was superseded meanwhile.

    `overran` says that the refit ran out of time or memory, so the next one takes less.
    """
    outcome = await link.script("fail", name, replica=replica, error=error, overran=overran)
    return bool(outcome == b"done")


def _encoded(parts: Mapping[str, Record | None]) -> dict[str, bytes]:
    return {name: b"" if record is None else encode(record) for name, record in parts.items()}
