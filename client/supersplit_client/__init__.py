"""The Python client of a supersplit server. Importing it loads neither SciPy, numba nor dask."""

from supersplit_client.client import Client
from supersplit_client.errors import JobError, ServiceError
from supersplit_client.job import Job
from supersplit_client.status import JobStatus

__all__ = ["Client", "Job", "JobError", "JobStatus", "ServiceError"]
