"""Fan and cone beams against peers, and on measured scans: python benchmarks/scanners.py [PART...]

speed: a projection and a back-projection, against ASTRA's CPU fan beam and RTK's CPU cone beam.
fan: a disc from the Helsinki Tomography Challenge 2022 (Meaney and others), from every fourth view.
cone: a cylinder from thmspllgr/CBCT-Reconstruction, from 45 of its 180 views, by the command line.
cone-peers: the same by RTK's FDK and SART, each with the setting that predicts the others best.
cone-served, cone-shards: the same through a server, and on two shards.

Flags such as --max-iterations=10 are passed on to the commands.
The peers are the packages astra-toolbox and itk-rtk. Slices are saved as cone.png.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
from scipy import ndimage

import supersplit as ss
from cases import case
from supersplit.core.kernels import cores, limit_threads
from supersplit.formats.native.problem_file import save
from supersplit.operators import ConeBeam

COMMAND = [sys.executable, "-m", "supersplit_client"]
FLAGS = [word for word in sys.argv[1:] if word.startswith("--")]
FAN_ERROR, FAN_PRODUCTS, SPEEDUP, VECTORS = 0.0065, 800, 2, 15

# Voxels are as large as the cone scan's pixels are at the axis. The object runs off the detector.
VOXEL = 0.074 * 30.87 / 45.77
GRID, AXIS, AIR = (201, 175, 175), 88.0, 46_000
SEEN = np.arange(180) % 4 == 0


def astra_pair(A):
    import astra

    rays = astra.create_proj_geom(
        "fanflat", A.spacing, A.y_shape[1], np.deg2rad(A.degrees), A.source, A.distance - A.source
    )
    theirs = astra.OpTomo(
        astra.create_projector("line_fanflat", rays, astra.create_vol_geom(*A.grid))
    )
    return theirs.matvec, theirs.rmatvec


class Rtk:
    """Our geometry in RTK, whose axis is the second of an array."""

    def __init__(self, A, threads):
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
        self.A, self.itk, self.rtk, self.kind = A, itk, itk.RTK, itk.Image[itk.F, 3]
        self.geometry = self.rtk.ThreeDCircularProjectionGeometry.New()
        for angle in A.degrees:
            self.geometry.AddProjection(A.source, A.distance, float(angle))

    def volume(self, x):
        array = np.broadcast_to(x, self.A.shape[1]).reshape(self.A.grid).swapaxes(0, 1)
        image = self.itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetOrigin([(1 - n) / 2 for n in array.shape[::-1]])
        return image

    def views(self, y):
        A, (_, rows, columns) = self.A, self.A.y_shape
        array = np.broadcast_to(np.ravel(y), A.shape[0]).reshape(A.y_shape)
        image = self.itk.image_from_array(np.ascontiguousarray(array, np.float32))
        axis = A.center[-1] if A.center else (columns - 1) / 2
        image.SetSpacing([A.spacing, A.spacing, 1.0])
        image.SetOrigin([-axis * A.spacing, (1 - rows) / 2 * A.spacing, 0.0])
        return image

    def run(self, method, *inputs):
        for number, image in enumerate(inputs):
            method.SetInput(number, image)
        method.SetGeometry(self.geometry)
        method.Update()
        return self.itk.array_from_image(method.GetOutput())

    def forward(self, x):
        method = self.rtk.JosephForwardProjectionImageFilter[self.kind, self.kind].New()
        return self.run(method, self.views(0.0), self.volume(x)).ravel()

    def to_volume(self, method, y, start=0.0):
        return self.run(method, self.volume(start), self.views(y)).swapaxes(0, 1).ravel()

    def back(self, y):
        """Its quickest back-projector, which goes voxel by voxel and is not the transpose."""
        return self.to_volume(self.rtk.BackProjectionImageFilter[self.kind, self.kind].New(), y)


def there_and_back(forward, back, x):
    """The least seconds of three runs: on the clock, and of the processor."""
    times = []
    for _ in range(3):
        began = time.perf_counter(), time.process_time()
        back(forward(x))
        times.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    return np.min(times, axis=0)


def cone_beam(views):
    geometry = {"source": 30.87 / VOXEL, "distance": 45.77 / VOXEL}
    return ConeBeam(GRID, 2.0 * np.flatnonzero(views), (175, 175), AXIS, 0.074 / VOXEL, **geometry)


def speed():
    fan = ConeBeam((512, 512), 2.0 * np.arange(180), 768, spacing=1.5, source=1000, distance=1500)
    for name, A in (("ASTRA's fan beam", fan), ("RTK's cone beam", cone_beam(SEEN))):
        cells = np.indices(A.grid, sparse=True)
        radii = sum((at / n - 0.55) ** 2 for at, n in zip(cells, A.grid, strict=True))
        x = np.exp(-40 * radii).ravel()
        for threads in sorted({1, cores()}):
            rtk = None if A is fan else Rtk(A, threads)
            theirs = (rtk.forward, rtk.back) if rtk else astra_pair(A)
            with limit_threads(threads):
                ours = there_and_back(A.matvec, A.rmatvec, x)
            clock, processor = there_and_back(*theirs, x) / ours
            apart = error(A @ x, theirs[0](x))
            print(
                f"{name}, {threads if rtk else 1} thread(s); ours, {threads}: {ours[0]:.3f} s, "
                f"{clock:.1f} times as quick, {processor:.1f} in processor time; {apart:.1e} apart",
                flush=True,
            )
            yield clock >= SPEEDUP and apart < 0.01


def error(predicted, measured):
    return np.linalg.norm(predicted - measured.ravel()) / np.linalg.norm(measured)


def fan():
    path = case("fan") / "htc2022_ta_sparse_example.mat"
    scan = scipy.io.loadmat(path, simplify_cells=True)["CtDataLimited"]
    stated, sinogram = scan["parameters"], scan["sinogram"].reshape(121, 140, 4).mean(axis=2)
    pixel = 4 * stated["effectivePixelSizePost"]

    def beam(angles):
        source, distance = stated["distanceSourceOrigin"], stated["distanceSourceDetector"]
        spacing = 4 * stated["pixelSizePost"] / pixel
        return ConeBeam(
            (128, 128), angles, 140, None, spacing, source=source / pixel, distance=distance / pixel
        )

    terms = [
        ss.SquaredNorm(reference=sinogram[::4], on="y", weight=0.5),
        ss.TotalVariation(on="x", weight=0.1),
    ]
    result = ss.solve(ss.Problem(beam(stated["angles"][::4]), [ss.Box(lower=0, on="x")], terms))
    missed = error(beam(stated["angles"][2::4]) @ result.x, sinogram[2::4])
    print(f"fan: {result.reason} in {result.products} products; views left out: {missed:.5f}")
    yield result.reason == "converged" and missed <= FAN_ERROR and result.products <= FAN_PRODUCTS


def absorption():
    return -np.log(np.load(case("cone") / "scan.npz")["intensity"].clip(1) / AIR)


def judged(name, x):
    missed = error(cone_beam(~SEEN) @ x, absorption()[~SEEN])
    print(f"{name}: views left out: {missed:.4f}", flush=True)
    return missed


def cone_problem(folder):
    """The TV's weight is the noise, measured between neighbouring pixels, times sqrt(views)."""
    data = absorption()[SEEN]
    noise = np.median(np.abs(data - ndimage.uniform_filter(data, (1, 3, 3)))) / 0.6745
    terms = [
        ss.SquaredNorm(reference=data, on="y", weight=0.5),
        ss.TotalVariation(on="x", weight=noise * len(data) ** 0.5),
    ]
    save(ss.Problem(cone_beam(SEEN), [ss.Box(lower=0, on="x")], terms), folder / "problem")
    return str(folder / "problem")


def reported(name, result):
    cost = f"{result.products} products and {result.seconds:.0f} s"
    judged(f"{name}: {result.reason} at {result.total:.6g}, in {cost}", result.x)
    return result


def by_command(name, command, *flags):
    """The result, and the peak resident bytes of the command's own process."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result"
        line = [*COMMAND, command, cone_problem(Path(folder)), "--out", str(out), *flags, *FLAGS]
        usage = os.wait4(subprocess.Popen(line, stdout=subprocess.DEVNULL).pid, 0)[2]
        return reported(name, ss.load_result(out)), 1024 * usage.ru_maxrss


def cone():
    from matplotlib.image import imsave

    result, peak = by_command("cone", "solve")
    x = result.x.reshape(GRID)
    print(f"cone: the whole process took {peak / x.nbytes:.1f} vectors of x")
    imsave("cone.png", np.hstack([x[50], x[76], x[13:188, 87]]), 0, 0.03, "gray")
    yield result.reason == "converged" and peak < VECTORS * x.nbytes


def cone_shards():
    yield by_command("on shards", "solve", "--shards", "2")[0].reason == "converged"


def cone_served():
    with tempfile.TemporaryDirectory() as name:
        folder, out = Path(name), f"{name}/result"
        serve = [sys.executable, "-c", "from supersplit_server.main import main; main()"]
        flags = ["--listen", "127.0.0.1:0", "--state", str(folder / "state")]
        with subprocess.Popen(
            [*serve, *flags], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as server:
            try:
                where = ["--server", server.stdout.readline().split()[-1]]
                job = subprocess.check_output(
                    [*COMMAND, "submit", cone_problem(folder), *where, *FLAGS], text=True
                )
                fetch = [*COMMAND, "result", job.strip(), "--wait", "--out", out, *where]
                subprocess.run(fetch, stdout=subprocess.DEVNULL, check=True)
            finally:
                server.terminate()
        yield reported("through a server", ss.load_result(out)).reason == "converged"


def cone_peers():
    rtk, data = Rtk(cone_beam(SEEN), cores()), absorption()[SEEN]
    in_view = np.hypot(*(np.indices(GRID[1:]) - GRID[1] // 2)) <= GRID[1] // 2
    for cut in (0.0, 1.0, 0.5, 0.25):
        method = rtk.rtk.FDKConeBeamReconstructionFilter[rtk.kind].New()
        method.GetRampFilter().SetHannCutFrequency(cut)
        method.GetRampFilter().SetHannCutFrequencyY(cut)
        x = (rtk.to_volume(method, data).reshape(GRID) * in_view).ravel()
        judged(f"FDK, Hann window {cut}", x)
        judged(f"FDK, Hann window {cut}, clipped at 0", x.clip(0))
    x = 0.0
    for sweep in range(1, 7):
        method = rtk.rtk.SARTConeBeamReconstructionFilter[rtk.kind, rtk.kind].New()
        method.SetNumberOfIterations(1)
        method.SetEnforcePositivity(True)
        judged(f"SART, {sweep} sweeps", x := rtk.to_volume(method, data, x))
    yield True


PARTS = {
    f.__name__.replace("_", "-"): f
    for f in (speed, fan, cone, cone_peers, cone_shards, cone_served)
}

if __name__ == "__main__":
    named = [word for word in sys.argv[1:] if word not in FLAGS]
    met = [ok for part in named or PARTS for ok in PARTS[part]()]
    sys.exit(not all(met))
