"""The pool job behind /metrics."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import get_args, get_type_hints

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from isocal.calibration.quality.status import Health
from isocal.engine.pool.worker import Context
from isocal.errors import DamagedRecordError, UnavailableError
from isocal.store.meta import Meta
from isocal.store.models import list_names, read_metas

_HEALTH_STATES = get_args(get_type_hints(Health)["state"])


@dataclass(frozen=True)
class _Gauge:
    """A figure of each model. With a `label`, `read` gives a figure for each of its values."""

    help: str
    read: Callable[[Meta], float | Mapping[str, float | None] | None]
    label: str | None = None

    def family(self, name: str, metas: Mapping[str, Meta]) -> Metric:
        labels = ["model", self.label] if self.label else ["model"]
        family = GaugeMetricFamily(f"isocal_model_{name}", self.help, labels=labels)
        for model, meta in metas.items():
            read = self.read(meta)
            for kind, value in read.items() if isinstance(read, Mapping) else [("", read)]:
                if value is not None:
                    family.add_metric([model, kind][: len(labels)], value)
        return family


def _recent(meta: Meta) -> dict[str, float | None]:
    recent = meta.vitals["recent"]
    return {"raw": recent["raw"], "calibrated": recent["calibrated"]}


def _delays(meta: Meta) -> dict[str, float]:
    delay = meta.vitals["delay"]
    return {"50": delay["median_seconds"], "90": delay["p90_seconds"]} if delay else {}


# They are read from the store, so every replica reports the same.
_MODEL_GAUGES = {
    "observations": _Gauge("Rows, or impressions, acknowledged.", lambda meta: meta.observations),
    "backlog_batches": _Gauge(
        "Batches not yet in a curve.", lambda meta: meta.appended - meta.folded
    ),
    "version": _Gauge("The newest version.", lambda meta: meta.version),
    "pinned_version": _Gauge("The version that is pinned, or 0.", lambda meta: meta.pinned),
    "curve_age_seconds": _Gauge(
        "Time since the newest version was published.",
        lambda meta: time.time() - meta.last_refit.published_at if meta.last_refit else None,
    ),
    "predicted_over_observed": _Gauge(
        "Predicted over observed clicks for all time, on data that the curve had not yet seen.",
        lambda meta: meta.last_refit.predicted_over_observed if meta.last_refit else None,
    ),
    "recent_predicted_over_observed": _Gauge(
        "The same for about the last 300 clicks, held or not.", _recent, "scores"
    ),
    "curve_moved": _Gauge(
        "Mean predictions, over those of half an hour to an hour ago.",
        lambda meta: meta.vitals["curve_moved"],
    ),
    "health": _Gauge(
        "1 for the state that the model is in, and 0 for the others.",
        lambda meta: {state: meta.vitals["health"]["state"] == state for state in _HEALTH_STATES},
        "state",
    ),
    "held_observations": _Gauge(
        "Observations that the guard has kept aside.", lambda meta: meta.vitals["health"]["held"]
    ),
    "delay_seconds": _Gauge("How long clicks take.", _delays, "percentile"),
    "pending_click_share": _Gauge(
        "The share of the last hour's clicks that is still to come.",
        lambda meta: delay["pending_share"] if (delay := meta.vitals["delay"]) else None,
    ),
    "checkpoint_bytes": _Gauge(
        "State that is kept only for checkpoints.", lambda meta: meta.checkpoint_bytes
    ),
}


@dataclass(eq=False)
class _StoreCollector(Collector):
    is_up: bool
    metas: dict[str, Meta | DamagedRecordError]

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("isocal_store_up", "1 if Redis takes writes.", self.is_up)
        failing = GaugeMetricFamily(
            "isocal_model_failing", "1 if damaged, or the last refit failed.", labels=["model"]
        )
        for name, meta in self.metas.items():
            failing.add_metric([name], not isinstance(meta, Meta) or bool(meta.error))
        yield failing
        sound = {name: meta for name, meta in self.metas.items() if isinstance(meta, Meta)}
        for name, gauge in _MODEL_GAUGES.items():
            yield gauge.family(name, sound)


async def scrape(context: Context) -> bytes:
    link, is_up = context.link, True
    metas: dict[str, Meta | DamagedRecordError] = {}
    try:
        names = await list_names(link, "", context.settings.max_models)
        for start in range(0, len(names), 500):
            metas |= await read_metas(link, names[start : start + 500])
        await link.check_writable()  # Last, so that the models' alerts do not lapse meanwhile.
    except UnavailableError:
        is_up = False
    registry = CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    registry.register(_StoreCollector(is_up, metas))
    return generate_latest(registry)
