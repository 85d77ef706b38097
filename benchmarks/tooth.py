"""A real scan from every fourth angle, against scikit-image: python benchmarks/tooth.py

There is no ground truth, so each picture is judged by how well it predicts the angles left out.
The scan is TomoPy's tooth.h5, from Argonne National Laboratory.
"""

import argparse
import sys
import time
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator
from skimage.transform import iradon, iradon_sart, radon

import supersplit as ss
from cases import case
from supersplit.operators import Foreign, ParallelBeam

AXIS = 296.2
WIDTH = 593  # the detectors that put the axis in the middle, as scikit-image needs; the rest is air
AIR = np.s_[:, :60]
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
SWEEPS = 16  # the error is least about here, and grows again
LEAST_TV = 17.3767  # with our projector, from a long run
GAP, PRODUCTS = 1e-3, 600


def read(path=None):
    """The angles and the sinogram of the first slice, with the air at zero and the axis centred."""
    with h5py.File(path or case("tooth") / "tooth.h5") as file:
        scan = file["exchange"]
        dark, white = (scan[name][:, 0].mean(axis=0) for name in ("data_dark", "data_white"))
        sinogram = -np.log((scan["data"][:, 0] - dark) / (white - dark)).astype(np.float64)
        angles = scan["theta"][:].astype(np.float64)
    sinogram = ndimage.shift(sinogram, (0, WIDTH // 2 - AXIS), mode="nearest")[:, :WIDTH]
    return angles, sinogram - sinogram[AIR].mean()


def astra_operator(angles, forward, back):
    """ASTRA's CPU projector. A `back` of another kind stands in for an unmatched GPU pair."""
    import astra

    rays = astra.create_proj_geom("parallel", 1.0, WIDTH, np.deg2rad(angles))
    pixels = astra.create_vol_geom(WIDTH, WIDTH)
    A, B = (astra.OpTomo(astra.create_projector(kind, rays, pixels)) for kind in (forward, back))
    pair = LinearOperator(A.shape, A.matvec, B.rmatvec, dtype=np.float32)
    return Foreign(pair, like=ours_for(angles), exact_adjoint=forward == back)


def ours_for(angles):
    return ParallelBeam((WIDTH, WIDTH), angles, detectors=WIDTH)


def with_total_variation(A, sinogram, checks):
    """The radius is not tuned. It is the noise in the air, grown where fewer photons pass."""
    radius = sinogram[AIR].std() * np.sqrt(np.exp(sinogram).sum())
    constraints = [ss.Box(lower=0, on="x"), ss.Ball(sinogram, radius=radius, on="y")]
    result = ss.solve(ss.Problem(A, constraints, [ss.TotalVariation(on="x")]))
    above = result.total / LEAST_TV - 1
    near = abs(above) <= GAP or not A.exact_adjoint  # an unmatched pair has another fixed point
    checks.append(result.reason == "converged" and near and result.products <= PRODUCTS)
    figures = f"{result.products} products (target {PRODUCTS}), TV {above:+.1e} from the least"
    yield f"{result.reason}, {figures}", result.x.reshape(A.x_shape)


def filtered_back_projections(angles, sinogram):
    for name in FILTERS:
        yield f"{name} filter, clipped at 0", iradon(sinogram.T, angles, filter_name=name).clip(0)
        yield f"{name} filter", iradon(sinogram.T, angles, filter_name=name)


def sart_sweeps(angles, sinogram):
    image = None
    for sweep in range(1, SWEEPS + 1):
        image = iradon_sart(sinogram.T, angles, image, clip=(0, np.inf))
        yield f"{sweep} sweeps, clipped at 0", image.copy()


def draw(pictures, path):
    figure = Figure(figsize=(10.5, 3.8), layout="constrained")
    brightest = np.quantile(pictures["supersplit"], 0.999)
    for axes, (name, image) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        axes.imshow(image[110:-110, 110:-110], cmap="gray", vmin=0, vmax=brightest)
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?", type=Path)
    parser.add_argument(
        "--astra",
        nargs=2,
        metavar=("FORWARD", "BACK"),
        help="solve with these kinds of ASTRA projector, such as `linear linear` or `linear line`",
    )
    parser.add_argument("--picture", type=Path, help="where to draw the three reconstructions")
    arguments = parser.parse_args()
    angles, sinogram = read(arguments.scan)
    used = np.arange(angles.size) % 4 == 0
    given, left_out = (angles[used], sinogram[used]), sinogram[~used]
    A = astra_operator(given[0], *arguments.astra) if arguments.astra else ours_for(given[0])
    ours, checks = ours_for(angles[~used]), []
    disc = np.hypot(*(np.indices(ours.grid) - WIDTH // 2)) <= WIDTH // 2

    def error(prediction):
        return np.linalg.norm(prediction.ravel() - left_out.ravel()) / np.linalg.norm(left_out)

    methods = {
        "supersplit": with_total_variation(A, given[1], checks),
        "filtered back-projection": filtered_back_projections(*given),
        "SART": sart_sweeps(*given),
    }
    print(f"{used.sum()} of {angles.size} angles. Relative error on the others, as projected by")
    print(f"{'':26}{'supersplit':>11}{'skimage':>9}{'seconds':>9}  the best setting")
    pictures, errors = {}, {}
    for name, settings in methods.items():
        began = time.perf_counter()
        tried = dict(settings)
        seconds = time.perf_counter() - began
        best = min(tried, key=lambda setting: error(ours @ tried[setting]))
        image = pictures[name] = tried[best]
        errors[name] = error(ours @ image), error(radon(image * disc, angles[~used]).T)
        print(f"{name:26}{errors[name][0]:11.4f}{errors[name][1]:9.4f}{seconds:9.1f}  {best}")
    ratio = max(errors.pop("supersplit")) / min(map(min, errors.values()))
    print(f"Our larger error is {ratio:.2f} of the peers' smallest (target: below 1).")
    if arguments.picture:
        draw(pictures, arguments.picture)
    return 0 if ratio < 1 and all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
