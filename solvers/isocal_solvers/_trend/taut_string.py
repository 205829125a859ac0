"""Order 1 in linear time, by pulling a string taut.

The force on row j is the running sum of w(y − θ), so its two bounds give a step that starts at a
known force a floor and a ceiling at each later point. When a new ceiling drops below the highest
floor, the step ends where that floor was set, and the fit steps down; and the other way round.

Condat's search then starts afresh from the end of the step. But after a step down, no point before
the one that ended it can set the next ceiling, and the next floor is their highest running mean. So
only that is looked for: by reading them again, or, since that is quadratic on smooth data, by
pooling them as in PAV. The fit passes all pooled points before it turns, so each is pooled once.
"""

import numpy as np

from isocal_solvers._checks import Floats, Indices
from isocal_solvers._jit import kernel
from isocal_solvers._trend.problem import ROUNDING, Fit, Problem, Signs

# Reading a point this many times costs less than pooling it.
REREADS = 4


def taut_string(problem: Problem) -> Fit:
    size = problem.y.size
    fitted, forces = np.empty((2, size))
    forces, partition = forces[:-1], np.zeros(size, np.int8)
    data = (problem.y, problem.weights, problem.lower, problem.upper, fitted, partition)
    _find_steps(*data, forces, np.empty(size), np.empty(size, np.int64))
    _fill_steps(*data, forces)
    force_error = ROUNDING * size * problem.heaviest * problem.largest_y
    return Fit(fitted, forces, partition[:-1], force_error)


@kernel
def _find_steps(
    y: Floats,
    weights: Floats,
    lower: float,
    upper: float,
    fitted: Floats,
    partition: Signs,
    totals: Floats,
    masses: Floats,
    ends: Indices,
) -> None:
    """Record each step at its last point: its value in `fitted`, and its sign in `partition`.

    `total` and `mass` sum the open step's points before `point`. The last three arrays are room for
    the queue of blocks, from `head` to `tail`, that holds the points before `pooled`.
    """
    last = y.size - 1
    point = floor_at = ceiling_at = reads = head = tail = pooled = 0
    total = mass = pooled_total = pooled_mass = 0.0
    floor, ceiling = -np.inf, np.inf
    while True:
        while True:
            weight = weights[np.uint64(point)]  # An unsigned index needs no test for wrapping.
            total, mass = total + weight * y[np.uint64(point)], mass + weight
            if point == last:  # The residuals sum to zero.
                falls, rises = total < floor * mass, total > ceiling * mass
                break
            low, high = total - upper, total - lower
            falls, rises = high < floor * mass, low > ceiling * mass
            if falls or rises:
                break
            per_mass = 1 / mass
            low, high = low * per_mass, high * per_mass
            floor_at = point if low > floor else floor_at
            ceiling_at = point if high < ceiling else ceiling_at
            floor, ceiling = max(floor, low), min(ceiling, high)
            point += 1

        if falls:
            fitted[np.uint64(floor_at)], partition[np.uint64(floor_at)] = floor, 1
            start, sign, force = floor_at + 1, 1.0, upper
        elif rises:
            fitted[np.uint64(ceiling_at)], partition[np.uint64(ceiling_at)] = ceiling, -1
            start, sign, force = ceiling_at + 1, -1.0, lower
        else:
            fitted[last] = total / mass
            return

        if start == point < last:  # A short cut for the commonest case where steps are short.
            total, mass, per_mass = force + weight * y[np.uint64(point)], weight, 1 / weight
            floor, ceiling = (total - upper) * per_mass, (total - lower) * per_mass
            floor_at = ceiling_at = point
            point += 1
            continue
        if start >= pooled and reads + point - start <= REREADS * start + last // 4:
            reads += point - start
            highest, end, total, mass = _highest_mean(y, weights, sign, start, point)
        else:
            if start >= pooled:
                head, tail, pooled, pooled_total, pooled_mass = 0, 0, start, 0.0, 0.0
            else:  # The step that has ended was the first block.
                pooled_total, pooled_mass = pooled_total - totals[head], pooled_mass - masses[head]
                head += 1
            tail, total, mass = _pool(
                y, weights, sign, pooled, point, totals, masses, ends, head, tail
            )
            pooled_total, pooled_mass = pooled_total + total, pooled_mass + mass
            total, mass, pooled = pooled_total, pooled_mass, point
            highest, end = totals[head] / masses[head], ends[head]
        total = force + sign * total
        floor, ceiling = (highest, np.inf) if falls else (-np.inf, -highest)
        floor_at = ceiling_at = end


@kernel
def _highest_mean(
    y: Floats, weights: Floats, sign: float, start: int, stop: int
) -> tuple[float, int, float, float]:
    """Return the highest running mean of sign·y, its last point, and all points' total and mass."""
    highest, end, total, mass = -np.inf, start, 0.0, 0.0
    for point in range(start, stop):
        weight = weights[np.uint64(point)]
        total, mass = total + sign * weight * y[np.uint64(point)], mass + weight
        mean = total / mass
        end = point if mean > highest else end
        highest = max(highest, mean)
    return highest, end, total, mass


@kernel
def _pool(
    y: Floats,
    weights: Floats,
    sign: float,
    start: int,
    stop: int,
    totals: Floats,
    masses: Floats,
    ends: Indices,
    head: int,
    tail: int,
) -> tuple[int, float, float]:
    """Add points to blocks whose means of sign·y fall. Return the tail, their total and mass."""
    added_total = added_mass = 0.0
    for point in range(start, stop):
        mass = weights[np.uint64(point)]
        total = sign * mass * y[np.uint64(point)]
        added_total, added_mass = added_total + total, added_mass + mass
        while tail > head:
            before = np.uint64(tail - 1)
            if total * masses[before] < totals[before] * mass:
                break
            total, mass, tail = total + totals[before], mass + masses[before], tail - 1
        at = np.uint64(tail)
        totals[at], masses[at], ends[at] = total, mass, point
        tail += 1
    return tail, added_total, added_mass


@kernel
def _fill_steps(
    y: Floats,
    weights: Floats,
    lower: float,
    upper: float,
    fitted: Floats,
    partition: Signs,
    forces: Floats,
) -> None:
    """Spread each step's value over its points, and sum the forces."""
    end, force = np.uint64(forces.size), 0.0
    value = fitted[end]
    for after in range(forces.size, 0, -1):
        point, row = np.uint64(after), np.uint64(after - 1)
        force -= weights[point] * (y[point] - value)
        end = row if partition[row] else end
        fitted[row] = value = fitted[end]
        forces[row] = force
    # Rounding builds up along the sum. The optimality check sees any larger change made here.
    for at in range(forces.size):
        least = upper if partition[at] > 0 else lower
        most = lower if partition[at] < 0 else upper
        forces[at] = min(max(forces[at], least), most)
