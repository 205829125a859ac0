"""A chain cut into one part for each thread: solved apart, then joined at the seams."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy import uint64

from isocal_solvers._checks import Floats, Indices
from isocal_solvers._isotonic.pdas import Blocks, Points, pav, pdas, pool_tiles
from isocal_solvers._isotonic.tiles import SUMMARY, TILE, summarise
from isocal_solvers._jit import kernel

# A smaller part takes less time than starting its thread does.
_SMALLEST_PART = 2**16
_MOST_PARTS = 64
_STORE_WIDTH = 4

Outcome = TypeVar("Outcome")


class Chain:
    """One or more values with positive weights, or with no weights to mean ones."""

    def __init__(self, y: Floats, weights: Floats, threads: int) -> None:
        self._parts = max(min(threads, y.size // _SMALLEST_PART, _MOST_PARTS), 1)
        tiles = np.empty(-(-y.size // TILE), SUMMARY)
        firsts = [tiles.size * part // self._parts * TILE for part in range(self._parts)]
        ranges = _in_threads(partial(summarise, y, weights, tiles), [*pairwise([*firsts, y.size])])
        ends = [end for pair in ranges for end in pair]
        self.is_finite = all(map(math.isfinite, ends))
        self.least, self.greatest = min(ends), max(ends)
        self.points = Points(y, weights, tiles, peak=max(-self.least, self.greatest))

    def solve(
        self, method: str, warm: Indices, factor: float, low: float, high: float
    ) -> tuple[Floats, Indices, int]:
        """Return the fit times `factor` and clipped, its block starts, and the rounds taken."""
        n = self.points.y.size
        # One allocation, larger than the results together: the C allocator then keeps the memory
        # for the next call, where faulting in fresh pages would take longer than solving.
        blocks = _empty_blocks(n)
        solved = _in_threads(partial(self._solve_part, method, blocks), self._cut(warm))

        stacks = [(bottom, top) for bottom, top, _ in solved]
        if len(stacks) > 1:
            joined = np.array(stacks)
            _join(blocks, joined)
            stacks = [(bottom, top) for bottom, top in joined.tolist() if bottom < top]

        count = sum(top - bottom for bottom, top in stacks)
        fitted, starts = np.empty(n), np.empty(count, np.int64)
        jobs, stop = [], n
        for bottom, top in reversed(stacks):
            jobs.append((bottom, fitted[:stop], starts[count - (top - bottom) : count]))
            count, stop = count - (top - bottom), blocks.start[bottom]
        _in_threads(partial(_write, blocks, factor, low, high), jobs)
        return fitted, starts, max(rounds for _, _, rounds in solved)

    def _cut(self, warm: Indices) -> list[tuple[Indices, int, int]]:
        """Share out whole blocks as evenly as they allow. Return each part's starts and range."""
        n = self.points.y.size
        if self._parts == 1:
            return [(warm, 0, n)]
        starts = warm
        if not warm.size:
            guess = _empty_blocks(self.points.tiles.size)
            starts = guess.start[: pool_tiles(self.points, 0, n, guess, 0)]
        seams = {0, n}
        for part in range(1, self._parts):
            even = n * part // self._parts
            before = int(starts.searchsorted(even)) - 1
            seams.add(min(starts[before : before + 2].tolist(), key=lambda at: abs(at - even)))
        ranges = pairwise(sorted(seams))
        return [(warm[warm.searchsorted(a) : warm.searchsorted(b)], a, b) for a, b in ranges]

    def _solve_part(
        self, method: str, blocks: Blocks, starts: Indices, first: int, stop: int
    ) -> tuple[int, int, int]:
        """Stack the part's blocks from its first slot up. Return their slots, and the rounds."""
        if first:
            blocks = Blocks(blocks.start[first:], blocks.mean[first:], blocks.weight[first:])
        if method == "pav":
            return first, first + pav(self.points, first, stop, blocks), 0
        guess = _empty_blocks(2 * self.points.tiles.size)
        count, rounds = pdas(self.points, starts, first, stop, guess, blocks)
        return first, first + count, rounds


def _empty_blocks(slots: int) -> Blocks:
    room = np.empty((3, slots))
    return Blocks(room[0].view(np.int64), room[1], room[2])


def _in_threads(job: Callable[..., Outcome], calls: Sequence[Sequence[object]]) -> list[Outcome]:
    if len(calls) == 1:
        return [job(*calls[0])]
    with ThreadPoolExecutor(len(calls) - 1) as pool:
        others = [pool.submit(job, *arguments) for arguments in calls[1:]]
        return [job(*calls[0]), *(other.result() for other in others)]


@kernel
def _join(blocks: Blocks, stacks: Indices) -> None:
    """Grow each part's first block both ways until it violates no neighbour."""
    start, mean, weight = blocks
    bottoms, tops = stacks[:, 0], stacks[:, 1]
    for part in range(1, tops.size):
        slot, earlier = bottoms[part], part - 1
        first, merged_mean, merged_weight = start[slot], mean[slot], weight[slot]
        total = merged_mean * merged_weight
        while True:
            while earlier >= 0 and tops[earlier] == bottoms[earlier]:
                earlier -= 1
            if earlier >= 0 and mean[tops[earlier] - 1] >= merged_mean:
                tops[earlier] -= 1
                taken = tops[earlier]
                first = start[taken]
            elif slot + 1 < tops[part] and merged_mean >= mean[slot + 1]:
                taken = slot = slot + 1
            else:
                break
            total += mean[taken] * weight[taken]
            merged_weight += weight[taken]
            merged_mean = total / merged_weight
        start[slot], mean[slot], weight[slot] = first, merged_mean, merged_weight
        bottoms[part] = slot


@kernel
def _write(
    blocks: Blocks,
    factor: float,
    low: float,
    high: float,
    bottom: int,
    fitted: Floats,
    starts: Indices,
) -> None:
    """Write out the blocks from slot `bottom` on, the last of which runs to the end of `fitted`."""
    for j in range(starts.size):
        slot = uint64(bottom + j)
        first = starts[j] = blocks.start[slot]
        stop = blocks.start[slot + uint64(1)] if j + 1 < starts.size else fitted.size
        value = min(max(blocks.mean[slot] * factor, low), high)
        # A store of fixed width has no branch to mispredict. The next block overwrites the excess.
        if stop - first <= _STORE_WIDTH and j + _STORE_WIDTH <= starts.size:
            for k in range(_STORE_WIDTH):
                fitted[uint64(first + k)] = value
        else:
            for i in range(uint64(first), uint64(stop)):
                fitted[i] = value
