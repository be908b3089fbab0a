"""Prometheus metrics. They come from the database, so every API process reports the whole service."""

from collections.abc import Iterator
from itertools import accumulate

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from app.http.dependencies import StoreDep
from app.store import LANES, tallies, workers
from app.store.database import Store
from essop.states import FINISHED

router = APIRouter(tags=["operations"])

_SPANS = {"waiting": "Time from acceptance to the last attempt's start.", "solving": "Length of the last attempt."}


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(store: StoreDep) -> Response:
    """Queue depth, waiting and solving times, outcomes and workers, over all keys."""
    return Response(generate_latest(_StoreCollector(store)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


class _StoreCollector(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        yield from self._present()
        yield from self._past()

    def _present(self) -> Iterator[Metric]:
        jobs, alive = tallies.unfinished(self._store), workers.alive(self._store)
        queued, running = ([jobs[status, lane] for lane in LANES] for status in ("queued", "running"))
        yield _gauge("essop_jobs_queued", "Jobs waiting for a worker.", [tally.jobs for tally in queued])
        yield _gauge("essop_jobs_running", "Jobs being solved.", [tally.jobs for tally in running])
        yield _gauge("essop_queue_age_seconds", "Age of the oldest queued job.", [tally.seconds for tally in queued])
        yield _gauge("essop_workers", "Live workers.", [alive[lane] for lane in LANES])

    def _past(self) -> Iterator[Metric]:
        totals = tallies.finished(self._store)
        outcomes = CounterMetricFamily("essop_jobs_finished", "Jobs by final status.", labels=["lane", "status"])
        for lane in LANES:
            for status in FINISHED:
                outcomes.add_metric([lane, status], totals["outcome", lane, status].jobs)
        yield outcomes
        for measure, meaning in _SPANS.items():
            histogram = HistogramMetricFamily(f"essop_job_{measure}_seconds", meaning, labels=["lane"])
            for lane in LANES:
                buckets = [totals[measure, lane, edge] for edge in tallies.BUCKETS]
                counts = zip(tallies.BUCKETS, accumulate(bucket.jobs for bucket in buckets), strict=True)
                histogram.add_metric([lane], list(counts), sum(bucket.seconds for bucket in buckets))
            yield histogram


def _gauge(name: str, meaning: str, by_lane: list[float]) -> Metric:
    gauge = GaugeMetricFamily(name, meaning, labels=["lane"])
    for lane, value in zip(LANES, by_lane, strict=True):
        gauge.add_metric([lane], value)
    return gauge
