"""A matrix of over 2 GiB goes to a server that is killed halfway. Needs 3 GB of memory and of disk.

python benchmarks/service_upload.py
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import supersplit as ss

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from service.helpers import Server

ROWS, COLUMNS, PER_ROW = 280_000, 20_000, 1000
UPLOADED = "supersplit_uploaded_bytes_total"


def large_matrix() -> sp.csr_array:
    generator, stride = np.random.default_rng(0), COLUMNS // PER_ROW
    shifts = generator.integers(stride, size=(ROWS, 1), dtype=np.int32)
    columns = (shifts + np.arange(0, COLUMNS, stride, dtype=np.int32)).reshape(-1)
    values = generator.random(ROWS * PER_ROW, np.float32)
    starts = np.arange(0, values.size + 1, PER_ROW, dtype=np.int32)
    return sp.csr_array((values, columns, starts), shape=(ROWS, COLUMNS))


def peak_megabytes(server: Server) -> float:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def main() -> None:
    A = large_matrix()
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    problem = ss.Problem(A, [ss.Box(lower=0, on="x"), ss.Box(lower=400, upper=600, on="y")])
    options = {"start": 1.0, "tolerance": 0.01}
    peaks, received = [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, "--metrics", "127.0.0.1:0") as server,
        server.client(retry_seconds=60) as client,
    ):

        def break_halfway(sent: int, total: int) -> None:
            if sent > 0.55 * total and not peaks:  # within an array, not between two
                peaks.append(peak_megabytes(server))
                received.append(server.metric(UPLOADED))
                server.kill()
                server.start()

        began = time.perf_counter()
        job = client.submit(problem, on_upload=break_halfway, **options)
        first = time.perf_counter() - began
        received.append(server.metric(UPLOADED))
        result = job.result()

        began = time.perf_counter()
        job = client.submit(problem, seed=1, **options)
        second = time.perf_counter() - began
        resent = server.metric(UPLOADED) - received[1]
        job.result()
        peaks.append(peak_megabytes(server))

    x = result.x.astype(np.float32)
    error = np.abs(A @ x - result.y).max() / np.abs(result.y).max()
    print(f"matrix: {size / 2**30:.2f} GiB; first submit, with the restart, {first:.1f} s")
    print(
        f"received {received[0] / size:.0%} of it before the break, {received[1] / size:.0%} after"
    )
    print(f"result: {result.status}; its y is within {error:.1e} of SciPy's A x")
    print(f"second submit: {second:.2f} s, {resent:.0f} bytes uploaded (target: 0)")
    print(f"peak memory of the server process: {max(peaks):.0f} MB (target: under 500)")
    sys.exit(bool(resent or max(peaks) >= 500 or error > 1e-4))


if __name__ == "__main__":
    main()
