"""Metrics of the daemon itself: throughput, latency, lag, rejects, checkpoints."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, ProcessCollector

from streamrul.monitoring.health import Health, Hindrance
from streamrul.records import Updates

_LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_OUTCOMES = ("censored", "failed")


class StreamMetrics:
    def __init__(self, fleets: Iterable[str], health: Health) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._readings = self._counter("readings", "Readings taken in.", "fleet")
        self._updates = self._counter("updates", "Updates published.", "fleet")
        self._duplicates = self._counter("duplicates", "Readings passed over as repeats.", "fleet")
        self.rejected = self._counter("rejected", "Messages and readings refused.", "fleet", "reason")
        self._lives = self._counter("lives", "Lives that ended.", "fleet", "outcome")
        self._state = self._counter("state_written_bytes", "Bytes of asset state saved.")
        self._lags: dict[tuple[str, int], dict[str, int | None]] = {}
        self._lag = self._gauge("lag_messages", "Messages still to be read.", "topic", "partition")
        self._unserved = self._gauge(
            "partition_unserved", "1 while a partition is not being served.", "fleet", "partition", "reason"
        )
        self._fleets = list(fleets)
        self._checkpoint = self._gauge(
            "last_checkpoint_timestamp_seconds", "When asset state was last saved; at first, the start."
        )
        self._reload = self._gauge("last_reload_successful", "0 if the newest models were refused, else 1.")
        self._latency = Histogram(
            "streamrul_latency_seconds",
            "From the arrival of a batch's first reading to its commit.",
            ["fleet"],
            registry=self._registry,
            buckets=_LATENCY_BUCKETS,
        )
        ready = self._gauge("ready", "1 while /readyz succeeds, else 0.")
        ready.set_function(lambda: health.why_not_ready() is None)
        self._checkpoint.set_to_current_time()
        self._reload.set(1)
        for fleet in self._fleets:
            for metric in (self._readings, self._updates, self._duplicates, self._latency):
                metric.labels(fleet)
            for outcome in _OUTCOMES:
                self._lives.labels(fleet, outcome)

    def count(self, updates: Updates, readings_count: int, latency: float | None) -> None:
        self._readings.labels(updates.fleet).inc(readings_count)
        self._updates.labels(updates.fleet).inc(len(updates))
        if updates.duplicates:
            self._duplicates.labels(updates.fleet).inc(updates.duplicates)
        for life in updates.finished:
            self._lives.labels(updates.fleet, _OUTCOMES[life.failed]).inc()
        if latency is not None:
            self._latency.labels(updates.fleet).observe(latency)

    def set_lag(self, topic: str, partition: int, lag: int | None, fleet: str) -> None:
        """Of the fleets that read one topic, the one furthest behind counts."""
        lags = self._lags.setdefault((topic, partition), {})
        lags[fleet] = lag
        known = [own for own in lags.values() if own is not None]
        if not known:
            with suppress(KeyError):
                self._lag.remove(topic, partition)
        else:
            self._lag.labels(topic, partition).set(max(known))

    def set_hindrances(self, hindrances: Iterable[Hindrance]) -> None:
        self._unserved.clear()
        unknown = [(fleet, "unknown") for fleet in self._fleets]
        for reason, _, partitions in hindrances:
            for place in partitions or unknown:
                self._unserved.labels(*place, reason).set(1)

    def checkpointed(self, state_bytes: int) -> None:
        self._state.inc(state_bytes)
        self._checkpoint.set_to_current_time()

    def reloaded(self, succeeded: bool) -> None:
        self._reload.set(succeeded)

    def collect(self) -> Iterator[Metric]:
        for family in self._registry.collect():
            # The client adds a creation time to each counter, which would double their series.
            family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
            yield family

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"streamrul_{name}", meaning, labels, registry=self._registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"streamrul_{name}", meaning, labels, registry=self._registry)
