"""A partial order as a graph, and the walks over it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from isocal_solvers._checks import Floats, Indices, refuse_masked
from isocal_solvers._isotone.blocks import Blocks, Mask
from isocal_solvers._jit import kernel


class Forest(NamedTuple):
    """Rooted trees. A point comes after its parent in `trees.points`."""

    trees: Blocks
    parent_arc: Indices  # From each point to its parent; -1 at a root.


class Order:
    """The constraints `x[lower[e]] <= x[upper[e]]` on `size` points.

    Each edge is two arcs, one rising and one falling. Those that leave point `i` are numbered
    from `first[i]` up to `first[i + 1]`.
    """

    def __init__(self, size: int, lower: Indices, upper: Indices) -> None:
        self.size, self.lower, self.upper = size, lower, upper
        tails = np.concatenate((lower, upper))
        self.first = np.zeros(size + 1, np.int64)
        np.cumsum(np.bincount(tails, minlength=size), out=self.first[1:])
        source = np.argsort(tails, kind="stable")
        arc = np.empty_like(source)
        arc[source] = np.arange(source.size)
        self.rising = source < lower.size
        self.edge = source - lower.size * ~self.rising
        self.head = np.concatenate((upper, lower))[source]
        self.reverse = np.concatenate((arc[lower.size :], arc[: lower.size]))[source]

    def forest(self, usable: Mask, roots: Indices | None = None) -> Forest:
        """Span the graph of the `usable` edges. `roots`, if given, has a point of every tree."""
        seeds = np.arange(self.size) if roots is None else roots
        points, parent_arc, sizes = self._search(seeds, usable[self.edge])
        return Forest(Blocks(points, sizes[sizes > 0]), parent_arc)

    def ties(self, values: Floats | Indices) -> Mask:
        """Tell which edges have the same value at both ends."""
        tied: Mask = values[self.lower] == values[self.upper]
        return tied

    def blocks(self, values: Floats | Indices) -> Blocks:
        """Find the connected sets of points that share a value."""
        return self.forest(self.ties(values)).trees

    def largest_below(self, values: Floats) -> Indices:
        """Find, for each point, the point at or below it that has the largest value."""
        return self._first_to_reach(np.argsort(-values), self.rising)

    def smallest_above(self, values: Floats) -> Indices:
        """Find, for each point, the point at or above it that has the smallest value."""
        return self._first_to_reach(np.argsort(values), ~self.rising)

    def _first_to_reach(self, seeds: Indices, usable_arcs: Mask) -> Indices:
        points, _, sizes = self._search(seeds, usable_arcs)
        return Blocks(points, sizes).scatter(seeds)

    def _search(self, seeds: Indices, usable_arcs: Mask) -> tuple[Indices, Indices, Indices]:
        points = np.empty(self.size, np.int64)
        parent_arc = np.full(self.size, _UNSEEN)
        sizes = np.zeros(seeds.size, np.int64)
        _breadth_first(
            self.first, self.head, self.reverse, usable_arcs, seeds, points, parent_arc, sizes
        )
        return points, parent_arc, sizes


def read_order(edges: ArrayLike | Iterable[tuple[int, int]], size: int) -> Order:
    """Check the `edges` argument."""
    refuse_masked("edges", edges)
    rule = "edges must be pairs (i, j) of integers"
    try:
        listed = isinstance(edges, Iterable) and not hasattr(edges, "__array__")
        pairs = np.asarray(list(edges) if listed else edges)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{rule}: {error}") from None
    if pairs.shape in ((0,), (0, 2)):
        pairs = np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iuf":
        raise ValueError(f"{rule}, got shape {pairs.shape} and type {pairs.dtype}")
    valid = (pairs >= 0) & (pairs < size)
    if pairs.dtype.kind == "f":
        valid &= pairs == np.floor(pairs)
    if not valid.all():
        row = int(np.argmin(valid)) // 2
        raise ValueError(
            f"{rule} with 0 <= i, j < len(y) = {size}, but edges[{row}] is {pairs[row].tolist()}"
        )
    return Order(size, pairs[:, 0].astype(np.int64), pairs[:, 1].astype(np.int64))


_UNSEEN = -2


@kernel
def _breadth_first(
    first: Indices,
    head: Indices,
    reverse: Indices,
    usable: Mask,
    seeds: Indices,
    points: Indices,
    parent_arc: Indices,
    sizes: Indices,
) -> None:
    """Grow a tree from each seed in turn, over the points that no earlier seed has reached."""
    found = 0
    for index in range(seeds.size):
        if parent_arc[seeds[index]] != _UNSEEN:
            continue
        parent_arc[seeds[index]] = -1
        points[found] = seeds[index]
        start = visited = found
        found += 1
        while visited < found:
            point = points[visited]
            visited += 1
            for arc in range(first[point], first[point + 1]):
                if usable[arc] and parent_arc[head[arc]] == _UNSEEN:
                    parent_arc[head[arc]] = reverse[arc]
                    points[found] = head[arc]
                    found += 1
        sizes[index] = found - start
