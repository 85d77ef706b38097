"""A convex quadratic form."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.curvature import Curvature
from supersplit.core.errors import InputError
from supersplit.core.fields import Array
from supersplit.core.terms import Region
from supersplit.objectives._semidefinite import Semidefinite
from supersplit.objectives.base import OBJECTIVES, Objective

_NULL = 1e-11  # of its terms: how nearly each entry of P d must vanish along a ray
_PROX_RESIDUAL = 1e-12  # relative; a few digits short of what rounding allows
_PROX_STEPS = 200  # bounds the time of one call; the next goes on from its point


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class Quadratic(Objective):
    """A convex quadratic form::

        zᵀ P z / 2

    Its kind is `quadratic`. `Objective` describes the shared arguments.

    Parameters
    ----------
    matrix : array or sparse matrix
        P, of the shape (n, n). It is symmetric, with both triangles given, and positive
        semidefinite. In a problem file it is a file name or a list of rows.

    Notes
    -----
    P is checked when the objective is made, by a Cholesky factorisation. Scaled to a unit
    diagonal, it may miss symmetry and semidefiniteness by 5e-7 √k, where its longest row has k
    entries. A sparse P whose band has over 20 million entries after reordering gets 300 Lanczos
    steps instead. These can miss a negative eigenvalue smaller than about 1e-4 times the largest,
    and a bound holds only if there is none.

    Examples
    --------
    >>> energy = ss.Quadratic([[1, 0], [0, 3]], on="x")
    >>> ss.solve(ss.Problem([[1, 1]], [ss.Box(lower=4, on="y")], [energy])).x.round(1)
    array([3., 1.])
    """

    kind = "quadratic"
    floor = 0.0
    defined_everywhere = True
    matrix: Annotated[Any, Semidefinite()]

    def bound(self, region: Region) -> Self:
        if (side := self.matrix.shape[0]) != region.size:
            raise InputError(
                f"matrix: is {side} x {side}, but {region.name} has {region.size} entries"
            )
        return super().bound(region)

    def value(self, z: Array) -> float:
        return max(float(z @ self.gradient(z)) / 2, 0.0)  # rounding can go below the floor

    def gradient(self, z: Array) -> Array:
        product: Array = self.matrix @ z
        return product

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        """(I + step P) p = z, by conjugate gradients from the last p."""
        from scipy.sparse.linalg import LinearOperator, cg

        system = LinearOperator(
            (z.size, z.size), lambda p: p + step * self.gradient(p), dtype=float
        )
        jacobi = sp.diags_array(1 / (1 + step * self.matrix.diagonal().astype(np.float64)))
        point, _ = cg(system, z, memory, rtol=_PROX_RESIDUAL, maxiter=_PROX_STEPS, M=jacobi)
        return np.array(point), np.array(point)

    def curvature(self, z: Array) -> Curvature:
        return Curvature(sparse=sp.csr_array(self.matrix, dtype=np.float64))

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        return self.tangent(z)

    def recession(self, d: Array) -> tuple[Array, float]:
        flat = (np.abs(self.gradient(d)) <= _NULL * (abs(self.matrix) @ np.abs(d))).all()
        return d if flat else 0 * d, 0.0

    def conic(self, size: int) -> cones.Form:
        return cones.Form(quadratic=sp.csr_array(self.matrix, dtype=np.float64))
