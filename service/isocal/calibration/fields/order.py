"""Keeping segments' curves in the order that the config asks for."""

from collections.abc import Sequence

import numpy as np

from isocal.calibration.record import Floats
from isocal_solvers import isotone


def ordered(nodes: Floats, weights: Floats, pairs: Sequence[tuple[int, int]]) -> Floats:
    """Move rows of effects as little as puts each pair in order, the lighter row the more.

    Effects are linear between the same nodes, so order at the nodes is order at every score.
    """
    edges = np.array(pairs)
    crossed = np.flatnonzero((nodes[edges[:, 0]] > nodes[edges[:, 1]]).any(axis=0))
    if not crossed.size:
        return nodes
    weights = np.maximum(weights / max(weights.max(), 1e-300), 1e-9)
    copies = (edges + len(nodes) * np.arange(crossed.size)[:, None, None]).reshape(-1, 2)
    result = isotone(nodes[:, crossed].T.ravel(), copies, weights=np.tile(weights, crossed.size))
    nodes = nodes.copy()
    nodes[:, crossed] = result.fitted.reshape(crossed.size, -1).T
    return nodes
