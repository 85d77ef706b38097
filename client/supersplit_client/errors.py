"""The client's exceptions. Bad input raises `supersplit.InputError`, as in a local solve."""

import re

import grpc

from supersplit.core.errors import InputError
from supersplit_proto.contract import ERROR_DOMAIN, Reason

UNREACHABLE = "UNREACHABLE"
# Our server gives every error a reason. Without one, these come from gRPC or from a proxy.
_BROKEN_LINK = (
    grpc.StatusCode.UNKNOWN,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.CANCELLED,
)
_TRANSIENT = (UNREACHABLE, Reason.SHUTTING_DOWN, Reason.RATE_LIMITED, Reason.STORAGE_FAILED)
# What gRPC's own messages mean, with TLS and without. The first that matches counts.
_TLS_MISTAKES = {
    r"(?i)hostname verification|not in peer certificate": "its certificate is for another host "
    "name; connect by a name that it lists",
    r"(?i)certificate has expired": "its certificate has expired",
    r"CERTIFICATE_VERIFY_FAILED": "its certificate is not from an authority that you trust; name "
    "the right one with --tls-ca or SUPERSPLIT_TLS_CA",
    r"WRONG_VERSION_NUMBER": "it does not use TLS",
    r"(?i)ALERT|socket closed|connection reset|broken pipe|end of TCP stream": "it hung up, as it "
    "does if it wants a client certificate (--tls-cert) or does not trust yours",
}
_PLAIN_MISTAKES = {
    r"(?i)socket closed|connection reset|broken pipe|end of TCP stream": "it hung up, as it does "
    "if it expects TLS; add --tls or --tls-ca, or set SUPERSPLIT_TLS_CA",
}


class ServiceError(Exception):
    """The server cannot be reached, or refuses.

    Parameters
    ----------
    message : str
        The cause, in words.
    reason : str
        The cause as a stable name, which the attribute `reason` keeps. It is "UNREACHABLE", or one
        that the server gives, such as "UNAUTHENTICATED", "JOB_NOT_FOUND", "REQUEST_ID_REUSED",
        "LIMIT_EXCEEDED", "QUEUE_FULL" or "DISK_FULL".

    Examples
    --------
    >>> from supersplit_client import Client, ServiceError
    >>> with Client() as client:
    ...     try:
    ...         client.job("no-such-job").status()
    ...     except ServiceError as error:
    ...         print(error.reason, error.transient)
    JOB_NOT_FOUND False
    """

    def __init__(self, message: str, reason: str = Reason.INTERNAL) -> None:
        super().__init__(message)
        self.reason = str(reason)

    @property
    def transient(self) -> bool:
        """Whether the server gave no verdict, so that the same call may succeed later."""
        return self.reason in _TRANSIENT


class JobError(ServiceError):
    """A job ended with no result. It is a `ServiceError`, with one of these reasons::

        NO_RESULT       it was cancelled before it had a point
        WORKER_LOST     a start lost its worker again and again, most often for lack of memory
        OUT_OF_MEMORY   a worker could not allocate what it needed
        LIMIT_EXCEEDED  a start passed the server's limit on run time, and did not stop
        INTERNAL        the server's log has the details, under the job's id

    For a job that failed with INVALID_INPUT, `Job.result` raises `supersplit.InputError` instead.

    Examples
    --------
    A job that is cancelled may or may not have had a point:

    >>> from supersplit_client import Client, JobError
    >>> with Client() as client:
    ...     job = client.submit(ss.gallery.build("paper-balls"))
    ...     status = job.cancel()
    ...     try:
    ...         x = job.result().x
    ...     except JobError as error:
    ...         assert error.reason == "NO_RESULT"
    """


def translated(error: grpc.RpcError, address: str, tls: bool) -> InputError | ServiceError:
    message, reason = error.details() or "", _stated_reason(error)
    if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
        return InputError(message)
    if reason:
        return ServiceError(message, reason)
    if error.code() in _BROKEN_LINK:
        cause = message.rpartition("last error: ")[2]
        mistakes = (_TLS_MISTAKES if tls else _PLAIN_MISTAKES) if cause != message else {}
        cause = next((text for sign, text in mistakes.items() if re.search(sign, cause)), cause)
        return ServiceError(f"cannot reach a supersplit server at {address}: {cause}", UNREACHABLE)
    return ServiceError(f"{address} answered {error.code().name}: {message}", error.code().name)


def _stated_reason(error: grpc.RpcError) -> str | None:
    from google.rpc import error_details_pb2
    from grpc_status import rpc_status

    status, info = rpc_status.from_call(error), error_details_pb2.ErrorInfo()
    for detail in status.details if status else ():
        if detail.Unpack(info) and info.domain == ERROR_DOMAIN:
            return str(info.reason)
    return None
