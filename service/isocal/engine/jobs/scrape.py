"""The pool job behind /metrics."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from isocal.engine.pool.worker import Context
from isocal.errors import DamagedRecordError, UnavailableError
from isocal.store.meta import Meta
from isocal.store.models import list_names, read_metas

# name -> (help, value). They are read from the store, so every replica reports the same.
_MODEL_GAUGES: dict[str, tuple[str, Callable[[Meta], float | None]]] = {
    "observations": ("Rows, or impressions, acknowledged.", lambda meta: meta.observations),
    "backlog_batches": ("Batches not yet in a curve.", lambda meta: meta.appended - meta.folded),
    "version": ("The newest version.", lambda meta: meta.version),
    "curve_age_seconds": (
        "Time since the newest version was published.",
        lambda meta: time.time() - meta.last_refit.published_at if meta.last_refit else None,
    ),
    "predicted_over_observed": (
        "Predicted over observed clicks, on data that the curve had not yet seen.",
        lambda meta: meta.last_refit.predicted_over_observed if meta.last_refit else None,
    ),
}


@dataclass(eq=False)
class _StoreCollector(Collector):
    metas: dict[str, Meta | DamagedRecordError] | None

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("isocal_store_up", "1 if Redis answers.", self.metas is not None)
        metas = self.metas or {}
        failing = GaugeMetricFamily(
            "isocal_model_failing", "1 if damaged, or the last refit failed.", labels=["model"]
        )
        for name, meta in metas.items():
            failing.add_metric([name], not isinstance(meta, Meta) or bool(meta.error))
        yield failing
        for gauge, (documentation, read) in _MODEL_GAUGES.items():
            family = GaugeMetricFamily(f"isocal_model_{gauge}", documentation, labels=["model"])
            for name, meta in metas.items():
                if isinstance(meta, Meta) and (value := read(meta)) is not None:
                    family.add_metric([name], value)
            yield family


async def scrape(context: Context) -> bytes:
    link = context.link
    metas: dict[str, Meta | DamagedRecordError] | None
    try:
        await link.check_writable()
        names = await list_names(link, "", context.settings.max_models)
        metas = {}
        for start in range(0, len(names), 500):
            metas |= await read_metas(link, names[start : start + 500])
    except UnavailableError:
        metas = None
    registry = CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    registry.register(_StoreCollector(metas))
    return generate_latest(registry)
