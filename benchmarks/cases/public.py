"""Finds public files under the reader's folder, and makes the cases that are little but copies."""

import os
import shutil
from pathlib import Path

import numpy as np

# About half of each of Netlib's two collections, and a seventh of Maros and Meszaros's.
FEASIBLE = """
    25fv47 adlittle afiro agg agg3 beaconfd bnl2 boeing2 bore3d cycle d2q06c degen2 dfl001 e226
    fffff800 fit1d fit2d forplan gfrd-pnc greenbeb grow15 grow7 kb2 lotfi maros-r7 nesm pilot
    pilot87 sc105 sc50a scagr25 scfxm1 scfxm3 scrs8 scsd6 sctap1 sctap3 share1b share2b ship04l
    ship08l ship12l sierra standata standmps stocfor2 vtpbase woodw
"""
INFEASIBLE = """
    bgdbg1 chemcom cplex2 forest6 galenet gran greenbea itest2 klein2 pang pilot4i qual refinery
    woodinfe
"""
QUADRATIC = """
    AUG3DCQP CONT-050 CVXQP1_M DUAL1 DUALC1 GOULDQP2 HS118 HS21 LASER MOSARQP2 PRIMAL1 PRIMALC1
    QADLITTL QBANDM QE226 QGROW15 QISRAEL QPCBOEI1 QSCFXM1 QSHARE1B
"""


def find(data, names):
    """These files, gzipped or not, from the folder under `data` that has them all.

    A name may begin with that folder's, as every patient has a ct.csv. Files are not sought one by
    one, since each of Netlib's collections has a program called greenbea.
    """
    lacking = names
    for folder, _, files in sorted(os.walk(data, followlinks=True)):
        here = {file.removesuffix(".gz"): Path(folder, file) for file in files}
        here |= {f"{path.absolute().parent.name}/{name}": path for name, path in here.items()}
        lacking = min(lacking, [name for name in names if name not in here], key=len)
        if not lacking:
            return [here[name] for name in names]
    others = f" and {len(lacking) - 1} more" if lacking[1:] else ""
    beside = " beside the other files of this case" if lacking != names else ""
    raise FileNotFoundError(f"{data} lacks {lacking[0]}{others}{beside}; see benchmarks/README.md")


def copy(data, names, out):
    out.mkdir(exist_ok=True)
    for path in find(data, names):
        shutil.copyfile(path, out / path.name)


def tooth(out, data):
    copy(data, ["tooth.h5"], out)


def fan(out, data):
    copy(data, ["htc2022_ta_sparse_example.mat"], out)


def cone(out, data):
    """Every second view, with pixels averaged two by two, and the rotation axis made the first."""
    from PIL import Image

    views = []
    for path in find(data, [f"Projection{degree}.png" for degree in range(0, 360, 2)]):
        with Image.open(path) as image:
            pixels = np.asarray(image)
        if pixels.shape != (350, 350) or pixels.max() < 2**8:
            raise ValueError(f"{path} is not a grey picture of 350 x 350 pixels and 16 bits")
        views.append(pixels.T.reshape(175, 2, 175, 2).mean(axis=(1, 3)))
    np.savez(out / "scan.npz", intensity=np.rint(views).astype(np.uint16))


def netlib(out, data):
    for kind, names in (("feasible", FEASIBLE), ("infeasible", INFEASIBLE)):
        copy(data, [f"{name}.mps" for name in names.split()], out / kind)


def maros_meszaros(out, data):
    copy(data, [f"{name}.mat" for name in QUADRATIC.split()], out)
