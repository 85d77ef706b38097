"""A sparse factor of a symmetric quasi-definite matrix, whose cost is known before it is begun.

Such a matrix, in any order of its unknowns, is L S L' with L lower triangular and S a diagonal of
known signs (Vanderbei, SIAM J. Optim. 5, 1995). So the order is chosen from the pattern alone.

The factorisation is supernodal and left-looking (Ng and Peyton, SIAM J. Sci. Comput. 14, 1993). L
is cut into panels: consecutive columns with the same rows, stored densely, row by row. Each panel
in turn takes the updates of the earlier ones that have rows among its pivots, and is then factored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core import blas
from supersplit.core.fields import Array
from supersplit.core.kernels import blas_threads, in_parallel, kernel
from supersplit.core.meter import spend
from supersplit.linalg.ordering import Fronts, Indices, minimum_degree

_WIDTH = 128  # of a panel at most: enough for BLAS to run at speed
_ROWS = 512  # of a panel are updated at a time, so that the product stays in the cache
_LARGE = 2**14  # entries of a panel that repay a call from Python, and the threads
_SMALL_PRODUCT = 500  # multiplications that take no longer than a call of BLAS
_STEPS = 2e7  # of scalar code between two polls
_LEAST_PIVOT = 1e-13  # among entries of about 1, a smaller one is rounding
_NEW_PIVOT = 1e-7  # about the root of the precision: as much error as it causes growth

_at = np.uint64  # an index that cannot count from the end needs no test, and its loop is vectorised


class _Panels(NamedTuple):
    """Where L is stored. Panel s has the columns first[s] to first[s + 1], and so on."""

    first: Indices
    offsets: Indices  # of its entries
    starts: Indices  # of its rows in `rows`, which ascend, and so begin with its pivots
    stops: Indices
    rows: NDArray[np.int32]
    updates: Indices  # where its part of `sources` begins
    sources: NDArray[np.int32]  # an earlier panel, and the first of its rows that is a pivot here


@dataclass(frozen=True, eq=False)
class Analysis:
    """The plan of a factor, for all matrices of one pattern."""

    flops: float  # of one factorisation: n^3 / 3 for a dense matrix
    entries: int  # that are stored of L
    bytes: int  # at the peak of a factorisation, with this plan
    _order: Indices
    _places: Indices  # of the matrix's entries among those of L
    _panels: _Panels

    def factor(self, values: Array, signs: NDArray[Any]) -> Callable[[Array], Array]:
        """The solver for the matrix with these entries, whose pivots have `signs` of +1 or -1.

        A pivot that is all but zero, or of the wrong sign, is replaced by a small one. The caller
        should scale the entries to about 1, and refine the solutions.
        """
        panels, order = self._panels, self._order
        signs = np.asarray(signs, np.float64)[order]
        L, local = np.zeros(panels.offsets[-1]), np.empty(len(order), np.uint32)
        L[self._places] = values
        done, room = 0, _room()
        with blas_threads(1):
            while done < len(panels.stops):
                spend()
                done, large = _factor_small(panels, L, signs, local, room, done)
                if large:
                    _factor_large(panels, L, signs, local, done)
                    done += 1

        def solve(right: Array) -> Array:
            return _substitute(panels, L, signs, order, np.ascontiguousarray(right, np.float64))

        return solve


def analyse(upper: Any, most_flops: float) -> Analysis | None:
    """Plan the factor of a matrix, or return None if it would take more than `most_flops`.

    `upper` is its upper triangle as CSC or CSR, with the whole diagonal and no duplicates. Only the
    pattern is read.
    """
    size = upper.shape[0]
    # Entries are numbered from 1, as a sum drops zeros. The diagonal's numbers come out doubled.
    half = sp.csr_array((np.arange(1, upper.nnz + 1), upper.indices, upper.indptr), upper.shape)
    graph = half + half.T
    if (fronts := minimum_degree(graph, most_flops)) is None:
        return None
    widths, heights, parents = _cut(fronts)
    flops = float(np.sum(heights**3.0 - (heights - widths) ** 3.0) / 3)
    if flops > most_flops:
        return None
    first, offsets, starts = (_sums(counts) for counts in (widths, widths * heights, heights))
    rows, sources = np.empty(starts[-1], np.int32), np.empty((starts[-1] - size, 2), np.int32)
    panels = _Panels(
        first, offsets, starts, starts[:-1].copy(), rows, np.zeros_like(first), sources
    )
    order, places = np.empty(size, np.int64), np.empty(upper.nnz, np.int64)
    order[fronts.position] = np.arange(size)
    owners = np.repeat(np.arange(len(widths)), widths)
    columns = fronts.position[graph.indices]
    matrix = graph.indptr.astype(np.int64), columns, graph.data
    done = 0
    while done < len(widths):
        spend()
        done = _find_rows(panels, parents, owners, order, matrix, places, done)
    panels = panels._replace(sources=sources[: panels.updates[-1]].copy())
    entries = int(offsets[-1] - np.sum(widths * (widths - 1) // 2))
    held = sum(array.nbytes for array in (*panels, order, places))
    return Analysis(flops, entries, held + 8 * int(offsets[-1] + 4 * size), order, places, panels)


def _sums(counts: Indices) -> Indices:
    return np.concatenate(([0], np.cumsum(counts)))


def _room() -> Array:
    return np.empty((2, _ROWS * _WIDTH))


def _cut(fronts: Fronts) -> tuple[Indices, Indices, Indices]:
    """The widths, heights and parents of the panels. A wide front becomes a chain of them."""
    counts = -(-fronts.widths // _WIDTH)
    begins, front = _sums(counts), np.repeat(np.arange(len(counts)), counts)
    left = fronts.widths[front] - _WIDTH * (np.arange(len(front)) - begins[front])
    parents = np.arange(1, len(front) + 1)
    parents[begins[1:] - 1] = begins[fronts.parents]
    return np.minimum(left, _WIDTH), left + fronts.below[front], parents


@kernel
def _find_rows(
    panels: _Panels,
    parents: Indices,
    owners: Indices,
    order: Indices,
    matrix: tuple[Indices, Indices, Indices],
    places: Indices,
    target: int,
) -> int:
    """Enter the rows of L, from a panel's pivots on, until it is time to poll.

    Row i is in the panels on the paths up the tree from those of the matrix's entries in row i.
    """
    first, offsets, starts, stops, rows, updates, sources = panels
    pointers, columns, numbers = matrix
    steps, count = 0, updates[target]
    while target < len(stops) and steps < _STEPS:
        for i in range(first[target], first[target + 1]):
            rows[stops[target]] = i
            stops[target] += 1
            for k in range(pointers[order[i]], pointers[order[i] + 1]):
                j = columns[k]
                if j > i:
                    continue
                s = owners[j]
                while rows[stops[s] - 1] != i:
                    if rows[stops[s] - 1] < first[target]:
                        sources[count, 0], sources[count, 1] = s, stops[s] - starts[s]
                        count += 1
                    rows[stops[s]] = i
                    stops[s] += 1
                    s, steps = parents[s], steps + 1
                s = owners[j]
                row = offsets[s] + (stops[s] - 1 - starts[s]) * (first[s + 1] - first[s])
                places[(numbers[k] if j < i else numbers[k] // 2) - 1] = row + j - first[s]
        target += 1
        updates[target] = count
    return target


@kernel
def _factor_small(
    panels: _Panels, L: Array, signs: Array, local: Any, room: Array, s: int
) -> tuple[int, bool]:
    """Factor from panel s on, until it is time to poll. Returns the next, and whether it is large.

    `local` is left with the place of each row in the last panel that was reached.
    """
    first, offsets, starts, stops, rows, updates, _ = panels
    steps = 0
    while s < len(stops) and steps < _STEPS:
        width, height = first[s + 1] - first[s], stops[s] - starts[s]
        for k in range(height):
            local[rows[starts[s] + k]] = k
        if width * height >= _LARGE:
            return s, True
        if updates[s] < updates[s + 1]:
            for top in range(0, height, _ROWS):
                steps += _update(panels, L, signs, local, room, s, top, min(top + _ROWS, height))
        _factor_rows(L, offsets[s], signs, first[s], width, height)
        s, steps = s + 1, steps + width * height
    return s, False


def _factor_large(panels: _Panels, L: Array, signs: Array, local: Any, s: int) -> None:
    """The threads share blocks of rows, which are cut the same way for any number of them."""
    first, offset = panels.first[s], panels.offsets[s]
    width, height = panels.first[s + 1] - first, panels.stops[s] - panels.starts[s]
    panel = L[offset : offset + width * height].reshape(height, width)
    parts = 2 * -(-height // (2 * _ROWS))
    cuts = height * np.arange(parts + 1) // parts

    def update(part: int) -> None:
        spend()
        _update(panels, L, signs, local, _room(), s, cuts[part], cuts[part + 1])

    def divide(part: int) -> None:
        if (block := panel[max(cuts[part], width) : cuts[part + 1]]).size:
            blas.divide((panel[:width] * signs[first : first + width]).T, block.T)

    in_parallel(update, parts)
    _factor_rows(L, offset, signs, first, width, width)
    in_parallel(divide, parts)


@kernel
def _update(
    panels: _Panels, L: Array, signs: Array, local: Any, room: Array, s: int, top: int, bottom: int
) -> int:
    """Subtract the earlier panels' terms of L S L' from the rows top to bottom of panel s."""
    first, offsets, starts, stops, rows, updates, sources = panels
    width, steps = first[s + 1] - first[s], 0
    for u in range(updates[s], updates[s + 1]):
        source, begin = sources[u, 0], sources[u, 1] + 0
        own, depth = rows[starts[source] : stops[source]], first[source + 1] - first[source]
        # Its rows from begin to end are pivots of s, and those from low to high are in the block.
        end, low, high = begin, begin, len(own)
        while end < high and own[end] < first[s + 1]:
            end += 1
        while low < high and local[own[low]] < top:
            low += 1
        while low < high and local[own[high - 1]] >= bottom:
            high -= 1
        count, at, sign = end - begin, offsets[source], signs[first[source] : first[source + 1]]
        steps += (high - low) * (count + depth)
        if depth == 1 or (high - low) * count * depth < _SMALL_PRODUCT:
            for i in range(low, high):
                row = offsets[s] + local[own[i]] * width - first[s]
                for k in range(depth):
                    factor = L[_at(at + i * depth + k)] * sign[k]
                    for j in range(begin, min(end, i + 1)):
                        L[_at(row + own[_at(j)])] -= factor * L[_at(at + j * depth + k)]
            continue
        signed = room[0, : count * depth].reshape(count, depth)
        for j in range(count):
            for k in range(depth):
                signed[j, k] = L[_at(at + (begin + j) * depth + k)] * sign[k]
        product = room[1, : (high - low) * count].reshape(high - low, count)
        np.dot(L[at + low * depth : at + high * depth].reshape(-1, depth), signed.T, product)
        for i in range(high - low):
            row = offsets[s] + local[own[low + i]] * width - first[s]
            if own[end - 1] - own[begin] == count - 1:  # no gaps, so the loop is vectorised
                row += own[begin]
                for j in range(count):
                    L[_at(row + j)] -= product[i, j]
            else:
                for j in range(count):
                    L[_at(row + own[_at(begin + j)])] -= product[i, j]
    return steps


@kernel
def _factor_rows(L: Array, at: int, signs: Array, first: int, width: int, height: int) -> None:
    """Factor the first rows of the panel that is stored from `at`, one column after another."""
    for j in range(width):
        top, sign = at + j * width, signs[first + j]
        pivot = L[top + j]
        for k in range(j):
            pivot -= L[_at(top + k)] ** 2 * signs[_at(first + k)]
        L[top + j] = np.sqrt(_NEW_PIVOT if sign * pivot < _LEAST_PIVOT else sign * pivot)
        scale = sign / L[top + j]
        for row in range(top + width, at + height * width, width):
            total = L[_at(row + j)]
            for k in range(j):
                total -= L[_at(row + k)] * L[_at(top + k)] * signs[_at(first + k)]
            L[_at(row + j)] = total * scale


@kernel
def _substitute(panels: _Panels, L: Array, signs: Array, order: Indices, right: Array) -> Array:
    """Solve L S L' x = right."""
    first, offsets, starts, stops, rows, _, _ = panels
    x, solution = np.empty(len(order)), np.empty(len(order))
    for i in range(len(order)):
        x[i] = right[order[i]]
    for s in range(len(stops)):
        j, width, at = first[s], first[s + 1] - first[s], offsets[s]
        if width == 1:
            x[j] = value = x[j] / L[at]
            for i in range(1, stops[s] - starts[s]):
                x[_at(rows[_at(starts[s] + i)])] -= L[_at(at + i)] * value
            continue
        for i in range(stops[s] - starts[s]):
            row, total = _at(rows[_at(starts[s] + i)]), 0.0
            for k in range(min(i, width)):
                total += L[_at(at + i * width + k)] * x[_at(j + k)]
            x[row] = (x[row] - total) / L[at + i * width + i] if i < width else x[row] - total
    for s in range(len(stops) - 1, -1, -1):
        j, width, at = first[s], first[s + 1] - first[s], offsets[s]
        if width == 1:
            total = x[j] * signs[j]
            for i in range(1, stops[s] - starts[s]):
                total -= L[_at(at + i)] * x[_at(rows[_at(starts[s] + i)])]
            x[j] = total / L[at]
            continue
        for k in range(j, j + width):
            x[k] *= signs[k]
        for i in range(stops[s] - starts[s] - 1, -1, -1):
            if i < width:
                x[j + i] /= L[at + i * width + i]
            value = x[_at(rows[_at(starts[s] + i)])]
            for k in range(min(i, width)):
                x[_at(j + k)] -= L[_at(at + i * width + k)] * value
    for i in range(len(order)):
        solution[order[i]] = x[i]
    return solution
