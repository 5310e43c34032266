"""The service's Prometheus metrics."""

from __future__ import annotations

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"earmark_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"earmark_{name}", meaning, registry=registry)

        self.requests = counter("requests", "HTTP requests answered.", "route", "status")
        self.answers = counter("answers", "Uploads by their answer.", "action", "outcome")
        self.kept = counter("kept", "Uploads whose fingerprints were to be kept.", "outcome")
        for outcome in ("written", "failed"):  # From 0, so that an alert sees the first failure.
            self.kept.labels(outcome)
        self.restarts = counter("worker_restarts", "Workers that crashed or stalled.")
        self.snapshot_failures = counter("snapshot_failures", "Failed tries at a new snapshot.")
        self.in_progress = gauge("requests_in_progress", "Uploading, waiting or running.")
        self.workers = gauge("workers", "Workers that have the catalog open.")
        self.snapshot = gauge("snapshot", "The snapshot in use.")
        self.latest_snapshot = gauge("latest_snapshot", "The newest snapshot seen in the catalog.")
        self.stale = gauge("snapshot_stale", "1 unless the snapshot in use is known to be newest.")
        self.policy = Info("earmark_policy", "The policy in force.", registry=registry)
        self.policy_stale = gauge("policy_stale", "1 while the policy's file cannot be used.")
        self.policy_failures = counter("policy_failures", "Failed tries to read the policy.")
        self.policy_warnings = gauge("policy_warnings", "Kinds of names that the catalog lacks.")
        self.seconds = Histogram(
            "earmark_request_seconds",
            "From a request's headers to its answer.",
            ["route"],
            buckets=_SECONDS,
            registry=registry,
        )


class FrontMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self.covered = Gauge(
            "earmark_parts_covered", "1 while every part has a node.", registry=registry
        )
        self.up = Gauge("earmark_node_up", "1 while it is warm.", ["node"], registry=registry)
        self.searches = Counter(
            "earmark_node_searches", "Searches that ended.", ["node", "outcome"], registry=registry
        )
        self.failovers = Counter(
            "earmark_failovers", "Searches given to a further replica.", registry=registry
        )
