"""An order of pivots that keeps a sparse factor small, and the tree of its fronts.

The method is approximate minimum degree (Amestoy, Davis and Duff, SIAM J. Matrix Anal. Appl. 17,
1996). An eliminated variable becomes an element, which lists the clique that it leaves behind. A
variable lists its elements and its other neighbours, so the graph never grows.

Updating a long list after every pivot next to it would take quadratic time. Such a variable only
keeps a lower bound on its degree, and its list is brought up to date when that bound is the least.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from supersplit.core.kernels import kernel
from supersplit.core.meter import spend

Indices = NDArray[np.int64]

_LONG_LIST = 64  # more than the neighbours in a usual mesh, where prompt updates pay
_DENSE = 0.7  # of what is left: at this least degree, no order saves much on one dense front
_VISITS = 2_000_000  # to nodes between two polls: a fraction of a second
_VISIT_FLOPS = 500  # that BLAS does in the time of one visit
_USUAL_VISITS = 15  # for each entry: a mesh takes about half as many
_PADDING = 0.25  # zeros that a front may take on, for each row that it need no longer scatter

_SHORT, _LONG, _MERGED, _ELEMENT, _ABSORBED = range(5)
_FIELDS = (
    "kind",
    "length",  # of its list, which begins at `start` in the pool
    "weight",  # the unknowns that it stands for
    "degree",  # of an element, its rows below the pivots
    "inside",  # of an element, the weight of its variables with short lists
    "outside",  # the part of that, or of a variable's degree, which is not in the newest element
    "parent",  # the element that absorbed it
    "link",  # leads to the node that now stands for a merged or absorbed one
    "before",  # `before` and `after` chain the variables of one degree
    "after",
    "digest",  # of its list, to find the variables whose lists are equal; of an element, its turn
)
_NODE = np.dtype([("start", "i8"), ("mark", "i8"), *((name, "i4") for name in _FIELDS)], align=True)
_PROGRESS = np.dtype(
    [(name, "i8") for name in ("left", "fronts", "least", "free", "mark", "visits")]
    + [("flops", "f8")]
)


class Fronts(NamedTuple):
    """Groups of consecutive pivots whose columns share their rows. Children precede parents."""

    position: Indices  # of each unknown among the pivots
    widths: Indices
    below: Indices  # at most so many rows lie under a front's pivots
    parents: Indices  # -1 for a root


def minimum_degree(graph: Any, most_flops: float) -> Fronts | None:
    """Order a symmetric CSR pattern with a whole diagonal.

    None if its factor costs too much, or the search itself does: then there is much fill.
    """
    size = graph.shape[0]
    nodes, state = np.zeros(size, _NODE), np.zeros(1, _PROGRESS)
    nodes["start"], nodes["length"] = graph.indptr[:-1], np.diff(graph.indptr)
    pool = np.empty(2 * graph.nnz + size, np.int32)
    pool[: graph.nnz] = graph.indices
    heads, buckets, pivots = np.full((3, size), -1, np.int32)
    state["left"], state["free"] = size, graph.nnz
    progress = state[0]
    usual = 20 * _VISITS + _USUAL_VISITS * graph.nnz + most_flops / (10 * _VISIT_FLOPS)
    most_visits = min(usual, 5 * _VISITS + most_flops / _VISIT_FLOPS)
    _begin(nodes, heads)
    while progress["left"]:
        spend()
        if progress["visits"] > most_visits:
            return None
        if progress["free"] + size > len(pool):
            pool, progress["free"] = _compacted(nodes, pool)
        if not _eliminate(nodes, pool, heads, buckets, pivots, state, float(most_flops)):
            return None
    pivots = pivots[: progress["fronts"]]
    _amalgamate(nodes, pivots)
    return Fronts(*_postorder(nodes, pivots[nodes["kind"][pivots] != _MERGED]))


@kernel
def _begin(nodes: Any, heads: Any) -> None:
    for v in range(len(nodes)):
        node = nodes[v]
        node.kind = _LONG if node.length > _LONG_LIST else _SHORT
        node.weight, node.parent, node.link = 1, -1, v
        _enqueue(nodes, heads, v, node.length - 1)


@kernel
def _enqueue(nodes: Any, heads: Any, v: Any, degree: int) -> None:
    node = nodes[v]
    node.degree, node.before, node.after = degree, -1, heads[degree]
    if node.after >= 0:
        nodes[node.after].before = v
    heads[degree] = v


@kernel
def _dequeue(nodes: Any, heads: Any, node: Any) -> None:
    if node.after >= 0:
        nodes[node.after].before = node.before
    if node.before >= 0:
        nodes[node.before].after = node.after
    else:
        heads[node.degree] = node.after


@kernel
def _find(nodes: Any, v: Any) -> Any:
    """The node that stands for v now. The path to it is halved on the way."""
    while nodes[v].link != v:
        nodes[v].link = nodes[nodes[v].link].link
        v = nodes[v].link
    return v


@kernel
def _merge(nodes: Any, v: Any, into: Any) -> None:
    nodes[into].weight += nodes[v].weight
    nodes[v].kind, nodes[v].link = _MERGED, into


@kernel
def _compacted(nodes: Any, pool: Any) -> tuple[Any, int]:
    fresh, free = np.empty_like(pool), 0
    for node in nodes:
        if node.kind <= _LONG or node.kind == _ELEMENT:
            for k in range(node.length):
                fresh[free + k] = pool[node.start + k]
            node.start = free
            free += node.length
    return fresh, free


@kernel
def _eliminate(
    nodes: Any, pool: Any, heads: Any, buckets: Any, pivots: Any, state: Any, most_flops: float
) -> bool:
    """Take pivots until it is time to poll or to compact. False if the factor costs too much."""
    now, visits = state[0], 0
    while now.left and visits < _VISITS and now.free + len(nodes) <= len(pool):
        while heads[now.least] < 0:
            now.least += 1
        p = heads[now.least]
        pivot = nodes[p]
        _dequeue(nodes, heads, pivot)
        count, degree, read = _neighbours(nodes, pool, pivot, now)
        visits += read
        if degree > pivot.degree:  # it was a lower bound
            if pivot.kind == _LONG and pivot.length <= _LONG_LIST:
                pivot.kind = _SHORT
                for e in pool[pivot.start : pivot.start + pivot.length]:
                    nodes[e].inside += pivot.weight
            _enqueue(nodes, heads, np.int64(p), degree)
            continue
        # The columns that are left hold at least degree / 2 entries on average.
        if now.flops + now.left * (degree / 2) ** 2 > most_flops:
            return False
        if degree >= _DENSE * now.left:
            _take_all(nodes, p)
        else:
            for e in pool[pivot.start : pivot.start + pivot.length]:
                if nodes[e].kind == _ELEMENT:
                    nodes[e].kind, nodes[e].parent, nodes[e].link = _ABSORBED, p, p
            pivot.kind, pivot.start, pivot.length = _ELEMENT, now.free, count
            visits += _update_lists(nodes, pool, heads, p, now)
            _merge_twins(nodes, pool, buckets, pivot, now)
            _update_degrees(nodes, pool, heads, pivot, now)
        pivots[now.fronts], pivot.digest = p, now.fronts
        now.fronts += 1
        now.left -= pivot.weight
        now.flops += (float(pivot.degree + pivot.weight) ** 3 - float(pivot.degree) ** 3) / 3
    now.visits += visits
    return bool(now.flops <= most_flops)


@kernel
def _neighbours(nodes: Any, pool: Any, pivot: Any, now: Any) -> tuple[int, int, int]:
    """Mark a variable's neighbours, list them in the free part of the pool, and prune its own list.

    Returns their number, their weight, and the number of entries read.
    """
    now.mark += 1
    pivot.mark = mark = now.mark
    first, end, kept, degree, read, only = pivot.start, now.free, 0, 0, 0, -1
    for k in range(first, first + pivot.length):
        e = pool[k]
        if nodes[e].kind >= _ELEMENT:
            e = _find(nodes, e)
            element = nodes[e]
            if element.mark == mark:
                continue
            element.mark = mark
            read, before = read + element.length, end
            for at in range(element.start, element.start + element.length):
                node = nodes[pool[at]]
                if node.kind <= _LONG and node.mark != mark:
                    node.mark, pool[end] = mark, pool[at]
                    end, degree = end + 1, degree + node.weight
            # A dense block leaves many equal elements. The later one stands for both.
            if before == now.free:
                only = e
            elif end > before:
                only = -1
            elif only >= 0 and element.degree == nodes[only].degree:
                earlier, only = (only, e) if nodes[only].digest < element.digest else (e, only)
                nodes[earlier].kind = _ABSORBED
                nodes[earlier].parent = nodes[earlier].link = only
        pool[first + kept] = e
        kept += 1
    read, pivot.length = read + pivot.length, 0
    for k in range(first, first + kept):
        node = nodes[pool[k]]
        if node.kind <= _LONG and node.mark != mark:
            node.mark, pool[end] = mark, pool[k]
            end, degree = end + 1, degree + node.weight
        elif node.kind != _ELEMENT:
            continue
        pool[first + pivot.length] = pool[k]
        pivot.length += 1
    return end - now.free, degree, read


@kernel
def _update_lists(nodes: Any, pool: Any, heads: Any, p: Any, now: Any) -> int:
    """Put the new element p in its variables' short lists, in place of all that it covers."""
    pivot, mark, read = nodes[p], now.mark, 0
    for at in range(pivot.start, pivot.start + pivot.length):
        node = nodes[pool[at]]
        _dequeue(nodes, heads, node)
        if node.kind == _SHORT:
            read += 2 * node.length
            for k in range(node.start, node.start + node.length):
                element = nodes[pool[k]]
                if element.kind == _ELEMENT and pool[k] != p:
                    if element.mark != mark:
                        element.mark, element.outside = mark, element.inside
                    element.outside -= node.weight
    for at in range(pivot.start, pivot.start + pivot.length):
        node = nodes[pool[at]]
        if node.kind == _LONG:
            continue
        end, outside, digest = node.start, 0, 0
        for k in range(node.start, node.start + node.length):
            other = nodes[pool[k]]
            if other.kind == _ELEMENT and pool[k] != p:
                if other.outside == 0 and other.inside == other.degree:  # aggressive absorption
                    other.kind, other.parent, other.link = _ABSORBED, p, p
                    continue
                outside += other.outside
            elif other.kind <= _LONG and other.mark != mark:
                outside += other.weight
            else:
                continue
            pool[end] = pool[k]
            end, digest = end + 1, digest + pool[k]
        if end == node.start:  # mass elimination: it has no neighbours but the pivot's
            _merge(nodes, pool[at], p)
        pool[end] = p  # there is room, as the list has lost p or an element that p absorbed
        node.length, node.outside = end + 1 - node.start, min(outside, now.left)
        node.digest = digest % pivot.length
    return read


@kernel
def _merge_twins(nodes: Any, pool: Any, buckets: Any, pivot: Any, now: Any) -> None:
    """Make one supervariable of the variables that have the same list."""
    for at in range(pivot.length):
        buckets[at] = -1
    for at in range(pivot.start, pivot.start + pivot.length):
        node = nodes[pool[at]]
        if node.kind != _SHORT:
            continue
        v = buckets[node.digest]
        while v >= 0:
            twin = nodes[v]
            if twin.length == node.length and twin.outside == node.outside:
                now.mark += 1
                for k in range(node.length):
                    nodes[pool[node.start + k]].mark = now.mark
                k = 0
                while k < twin.length and nodes[pool[twin.start + k]].mark == now.mark:
                    k += 1
                if k == twin.length:
                    _merge(nodes, pool[at], v)
                    break
            v = twin.after
        else:
            node.after, buckets[node.digest] = buckets[node.digest], pool[at]


@kernel
def _update_degrees(nodes: Any, pool: Any, heads: Any, pivot: Any, now: Any) -> None:
    pivot.degree = pivot.inside = 0
    for at in range(pivot.start, pivot.start + pivot.length):
        node = nodes[pool[at]]
        if node.kind != _MERGED:
            pivot.degree += node.weight
            pivot.inside += node.weight if node.kind == _SHORT else 0
            pool[now.free] = pool[at]
            now.free += 1
    pivot.length = now.free - pivot.start
    for at in range(pivot.start, now.free):
        node = nodes[pool[at]]
        within, earlier = pivot.degree - node.weight, node.degree - pivot.weight
        if node.kind == _LONG:
            degree = max(within, earlier)
        else:
            degree = within + max(0, min(node.outside, earlier))
        degree = min(degree, now.left - pivot.weight - node.weight)
        _enqueue(nodes, heads, np.int64(pool[at]), degree)
        now.least = min(now.least, degree)


@kernel
def _take_all(nodes: Any, p: Any) -> None:
    """Make one last front of all the variables that are left."""
    for v in range(len(nodes)):
        if nodes[v].kind == _ELEMENT:
            nodes[v].parent = p
        elif nodes[v].kind <= _LONG and v != p:
            _merge(nodes, np.int32(v), p)
    nodes[p].kind, nodes[p].degree = _ELEMENT, 0


@kernel
def _amalgamate(nodes: Any, pivots: Any) -> None:
    """Join a front to its parent, or else to a sibling, where that stores few zeros."""
    for p in pivots:
        node = nodes[p]
        # From here on, `inside` is a front's own number of rows, and `before` a child to join.
        node.link, node.inside, node.before = p, node.weight + node.degree, -1
    for p in pivots:
        node = nodes[p]
        if node.parent < 0:
            continue
        parent, allowed = nodes[node.parent], _PADDING * node.degree
        if node.weight * (parent.weight + parent.degree - node.degree) <= allowed:
            _merge(nodes, p, node.parent)
        elif node.weight * (parent.inside - node.degree) <= allowed:
            if parent.before >= 0 and node.weight * nodes[parent.before].weight <= allowed:
                _merge(nodes, parent.before, p)
                node.degree = parent.inside
            parent.before = p


@kernel
def _postorder(nodes: Any, pivots: Any) -> tuple[Indices, Indices, Indices, Indices]:
    """Number the fronts so that each subtree is consecutive, which keeps its work in the cache."""
    count = len(pivots)
    widths, below = np.empty(count, np.int64), np.empty(count, np.int64)
    parents, position = np.empty(count, np.int64), np.empty(len(nodes), np.int64)
    for p in pivots:
        nodes[p].length = 1  # from here on, the fronts in its subtree
    for p in pivots:
        if nodes[p].parent >= 0:
            nodes[p].parent = _find(nodes, nodes[p].parent)
            nodes[nodes[p].parent].length += nodes[p].length
    for p in pivots[::-1]:
        node = nodes[p]  # `mark` becomes its number, and `start` that of its earliest child so far
        if node.parent < 0:
            number, parents[count - 1] = count - 1, -1
            count -= node.length
        else:
            parent = nodes[node.parent]
            number, parents[parent.start - 1] = parent.start - 1, parent.mark
            parent.start -= node.length
        node.mark = node.start = number
        widths[number], below[number] = node.weight, node.degree
    ends = np.cumsum(widths)
    for v in range(len(nodes)):
        number = nodes[_find(nodes, np.int32(v))].mark
        ends[number] -= 1
        position[v] = ends[number]
    return position, widths, below, parents
