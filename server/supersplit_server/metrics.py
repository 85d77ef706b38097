"""Prometheus metrics. None has an owner, a job id or a label in it."""

from prometheus_client import Counter, Gauge, Histogram

CALLS = Counter("supersplit_calls", "Calls, by their gRPC code.", ["method", "code"])
CALL_SECONDS = Histogram("supersplit_call_seconds", "The duration of calls.", ["method"])
JOBS = Gauge("supersplit_jobs", "Unfinished jobs.", ["state"])
JOBS_SUBMITTED = Counter("supersplit_jobs_submitted", "Jobs accepted.")
JOBS_FINISHED = Counter("supersplit_jobs_finished", "Jobs that reached a final state.", ["state"])
STARTS_RUNNING = Gauge("supersplit_starts_running", "Starts on workers.")
STARTS_LOST = Counter("supersplit_starts_lost", "Starts whose worker vanished.")
WORKERS = Gauge("supersplit_workers", "Usable workers.")
WATCHERS = Gauge("supersplit_watchers", "Open Watch streams.")
UPLOADED_BYTES = Counter("supersplit_uploaded_bytes", "Bytes received by Upload.")
DISK_FREE_BYTES = Gauge("supersplit_disk_free_bytes", "Free space under the state folder.")
