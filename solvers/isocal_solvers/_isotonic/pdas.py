"""PAV and PDAS-IR: Algorithms 1 and 2 of Han and Curtis.

A block's total, weight and mean are the paper's α, β and μ. Blocks with equal means are merged
too, so that a fit has only one partition.

Empty `weights` mean ones. In `Blocks`, the slots below `top` are a stack with rising means, and
those from `top` to `end` wait to join it. An index is cast to `uint64` where Numba's test for a
negative one would cost time. A count starts at `_ZERO`, since a literal compiles its callees twice.
"""

from typing import NamedTuple, cast

import numpy as np
from numpy import uint64

from isocal_solvers._checks import Floats, Indices
from isocal_solvers._isotonic.inner import inlined, inner, relaxed
from isocal_solvers._isotonic.tiles import TILE, Tiles
from isocal_solvers._jit import kernel

# A round beats the stack, whose branches mispredict, while one block in this many is a violator.
_BREAK_EVEN = 12
# Rounding must err towards a split, which a merge can undo. So z is taken about a level that lies
# above the block's mean by this much for each term of its sum, relative to the largest value.
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
# Where a tile's summary cannot vouch for z, this many points are tried with a few vector sums.
_STRIDE = 32
# Most blocks of noisy data have at most this many points, and share one path through the check.
_WIDTH = 3
_MOST_FAILED = 0.1  # If a larger share of the points fail the check, it costs more than it saves.
# Indexed by a condition, these drop a term from a sum or from a minimum without a branch.
_KEEP = np.array([1.0, 0.0])
_FORGET = np.array([0.0, np.inf])
_ZERO = cast(int, np.int64(0))


class Points(NamedTuple):
    y: Floats
    weights: Floats
    tiles: Tiles
    peak: float  # The largest absolute value.


class Blocks(NamedTuple):
    """Columns with a slot for each block."""

    start: Indices
    mean: Floats
    weight: Floats


@kernel
def pav(points: Points, first: int, stop: int, blocks: Blocks) -> int:
    """Algorithm 1, on the points from `first` to `stop`. Return the number of blocks."""
    return _push_points(points, first, stop, blocks, _ZERO)


@kernel
def pdas(
    points: Points, starts: Indices, first: int, stop: int, guess: Blocks, blocks: Blocks
) -> tuple[int, int]:
    """Algorithm 2, from the blocks that begin at `starts`, or cold if there are none.

    `guess` has two slots a tile. Return the number of blocks, and the most rounds of any stretch.
    """
    y, left, block, top, most_rounds = points.y, first, _ZERO, _ZERO, _ZERO
    debt = int(_MOST_FAILED * first) - TILE
    while left < stop:
        left, block, debt, top = _keep_blocks(points, starts, block + 1, left, debt, blocks, top)
        right = starts[block] if block < starts.size else stop
        count = pool_tiles(points, left, right, guess, _ZERO)
        # Long blocks are pooled afresh, cut at their old ends too: a guess no worse than cold.
        while right - left > TILE and block + 1 < starts.size and starts[block + 1] - right > TILE:
            count = pool_tiles(points, right, starts[block + 1], guess, count)
            right, block = starts[block + 1], block + 1
        is_short_and_warm = right - left <= TILE and starts.size > 0
        for j in range(count):
            cut, rounds = guess.start[j + 1] if j + 1 < count else right, 0
            if cut - left > TILE or is_short_and_warm:
                end = _split(points, left, cut, guess.mean[j], blocks, top)
            elif _count_violators(y, left, cut) * _BREAK_EVEN > cut - left:
                end, rounds = _merge_round(y, points.weights, None, left, cut, blocks, top), 1
            else:
                left, top = cut, _push_points(points, left, cut, blocks, top)
                continue
            top, more_rounds = _merge(blocks, top, end)
            left, most_rounds = cut, max(most_rounds, rounds + more_rounds)
    return top, most_rounds


@kernel
def pool_tiles(points: Points, first: int, stop: int, guess: Blocks, top: int) -> int:
    """Run PAV on whole tiles, for a guess at the long blocks. Return the new top of `guess`."""
    while first < stop:
        tile, following = points.tiles[first // TILE], min((first // TILE + 1) * TILE, stop)
        total, weight = tile["total"], tile["weight"]
        if following - first < TILE:
            total, weight, _, _ = _sums(points, first, following, 0.0)
        top, first = _push(guess, top, first, total / weight, weight), following
    return top


@inner
def _keep_blocks(
    points: Points, starts: Indices, block: int, left: int, debt: int, blocks: Blocks, top: int
) -> tuple[int, int, int, int]:
    """Check and push short blocks, from the one that spans `left` to `starts[block]`.

    Return those two for the first block that is left to the caller, then `debt` and `top`. `debt`
    counts the points that fail; once it is too large, all that remains is returned as one block.
    """
    y, margin = points.y, _ROUNDING * TILE * points.peak
    top_mean = blocks.mean[top - 1] if top else -np.inf
    while block + 1 < starts.size and starts[uint64(block)] - left <= TILE:
        right = starts[uint64(block)]
        mean, weight, lowest = y[uint64(left)], _weight(points.weights, left), np.inf
        total = mean * weight
        for k in range(1, _WIDTH):
            is_past = uint64(right - left <= k)
            share = _weight(points.weights, left + k) * _KEEP[is_past]
            lowest = min(lowest, mean + _FORGET[is_past])
            total, weight = _multiply_add(share, y[uint64(left + k)], total), weight + share
            mean = total / weight
        i = left + _WIDTH
        while i < right:
            share, lowest = _weight(points.weights, i), min(lowest, mean)
            total, weight = _multiply_add(share, y[uint64(i)], total), weight + share
            mean, i = total / weight, i + 1
        # z is positive wherever the mean of the prefix, the paper's Lᵢ, is above the block's.
        if lowest > mean + margin and mean > top_mean:
            top, top_mean = _put(blocks, top, left, mean, weight), mean
        else:
            debt += right - left
            if debt > _MOST_FAILED * right:
                return left, starts.size, debt, top
            if right - left > 2 * _WIDTH:  # Cuts round less than PAV does, and so keep ties.
                break
            top = _push_points(points, left, right, blocks, top)
            top_mean = blocks.mean[uint64(top - 1)]
        left, block = right, block + 1
    return left, block, debt, top


@inner
def _split(points: Points, first: int, stop: int, mean: float, blocks: Blocks, end: int) -> int:
    """Steps 2 to 5: cut a block after each point where z is not positive. Return the new end."""
    y, level = points.y, mean + _ROUNDING * (TILE + (stop - first) // TILE) * points.peak
    z = piece_total = piece_weight = 0.0
    i = first
    while i < stop:
        step, weight = 1, _weight(points.weights, i)
        total = weight * y[uint64(i)]
        if i & (_STRIDE - 1) == 0 and i + _STRIDE <= stop:
            step, total, weight = _longest_step(points, i, stop, level, z)
        i += step
        z += total - level * weight
        piece_total, piece_weight = piece_total + total, piece_weight + weight
        # The first round would only undo a cut between equal values.
        if i == stop or (z <= 0 and y[uint64(i - 1)] != y[uint64(i)]):
            end = _put(blocks, end, first, piece_total / piece_weight, piece_weight)
            first, piece_total, piece_weight = i, 0.0, 0.0
    return end


@inner
def _merge(blocks: Blocks, top: int, end: int) -> tuple[int, int]:
    """Steps 6 to 9. Return the new top and the number of rounds.

    The paper's rounds alone are O(n²) when each gains one merge. Here each must remove a fixed
    share of the blocks, and PAV's stack finishes, so that the time is linear.
    """
    rounds, violators = 0, _count_violators(blocks.mean, top, end)
    while violators * _BREAK_EVEN > end - top:
        end = _merge_round(blocks.mean, blocks.weight, blocks.start, top, end, blocks, top)
        rounds, violators = rounds + 1, _count_violators(blocks.mean, top, end)
    for j in range(uint64(top), uint64(end)):
        top = _push(blocks, top, blocks.start[j], blocks.mean[j], blocks.weight[j])
    return top, rounds


@inner
def _merge_round(
    means: Floats,
    weights: Floats,
    starts: Indices | None,
    first: int,
    stop: int,
    blocks: Blocks,
    top: int,
) -> int:
    """Step 8, with no branch on the data: merge each run of falling means. Return the new end.

    The input is either points, which have no `starts`, or the very slots that are written.
    """
    last, one = uint64(top), uint64(1)
    previous, weight = means[first], _weight(weights, first)
    total = previous * weight
    # `blocks.mean` holds totals until the last loop.
    _put(blocks, top, first if starts is None else starts[first], total, weight)
    for j in range(first + 1, stop):
        opens = uint64(previous < means[uint64(j)])
        previous = means[uint64(j)]
        total = _multiply_add(total, _KEEP[opens], previous * _weight(weights, j))
        weight = _multiply_add(weight, _KEEP[opens], _weight(weights, j))
        blocks.start[last + one] = j if starts is None else starts[uint64(j)]
        last += opens
        blocks.mean[last], blocks.weight[last] = total, weight
    for slot in range(uint64(top), last + one):
        blocks.mean[slot] /= blocks.weight[slot]
    return int(np.int64(last)) + 1


@inlined
def _push(blocks: Blocks, top: int, start: int, mean: float, weight: float) -> int:
    """The step of Algorithm 1: push a block, merged with those it violates. Return the new top."""
    total = mean * weight
    while top and blocks.mean[uint64(top - 1)] >= mean:
        top -= 1
        below = uint64(top)
        total += blocks.mean[below] * blocks.weight[below]
        start, weight = blocks.start[below], weight + blocks.weight[below]
        mean = total / weight
    return _put(blocks, top, start, mean, weight)


@inlined
def _push_points(points: Points, first: int, stop: int, blocks: Blocks, top: int) -> int:
    for i in range(first, stop):
        top = _push(blocks, top, i, points.y[uint64(i)], _weight(points.weights, i))
    return top


@inlined
def _longest_step(
    points: Points, i: int, stop: int, level: float, z: float
) -> tuple[int, float, float]:
    """Return the length, total and weight of a tile, a stride or a point, whichever needs no cut.

    Points need none if they are all equal, or if z is more than the most that they can take off it.
    """
    if i % TILE == 0 and i + TILE <= stop:
        tile = points.tiles[i // TILE]
        fall = tile["weight"] * max(level - tile["least"], 0.0)
        if z > fall or tile["least"] == tile["greatest"]:
            return TILE, tile["total"], tile["weight"]
    total, weight, fall, varies = _sums(points, i, i + _STRIDE, level)
    if z > fall or not varies:
        return _STRIDE, total, weight
    weight = _weight(points.weights, i)
    return 1, weight * points.y[uint64(i)], weight


@relaxed
def _sums(points: Points, first: int, stop: int, level: float) -> tuple[float, float, float, bool]:
    """Return the total, the weight, the weighted shortfall from `level`, and whether y varies."""
    total = weight = fall = 0.0
    varies = False
    for k in range(stop - first):
        value, point_weight = points.y[uint64(first + k)], _weight(points.weights, first + k)
        total, weight = total + point_weight * value, weight + point_weight
        fall += point_weight * max(level - value, 0.0)
        varies |= value != points.y[uint64(first)]
    return total, weight, fall, varies


@inner
def _count_violators(means: Floats, first: int, stop: int) -> int:
    violators = 0
    for j in range(uint64(first + 1), uint64(stop)):
        violators += means[j - uint64(1)] >= means[j]
    return violators


@inner
def _put(blocks: Blocks, slot: int, start: int, mean: float, weight: float) -> int:
    """Write a block, and return the next slot."""
    j = uint64(slot)
    blocks.start[j], blocks.mean[j], blocks.weight[j] = start, mean, weight
    return slot + 1


@inner
def _weight(weights: Floats, i: int) -> float:
    return weights[uint64(i)] if weights.size else 1.0


@relaxed
def _multiply_add(a: float, b: float, c: float) -> float:
    return a * b + c
