"""From a model's sums to the problem that a method fits."""

from isocal.calibration.config import ModelConfig
from isocal.calibration.curve import Curve
from isocal.calibration.guard.judge import Hold
from isocal.calibration.guard.periods import screened
from isocal.calibration.methods import METHODS
from isocal.calibration.methods.base import Past, Problem
from isocal.calibration.methods.partition import Partitions
from isocal.calibration.methods.points import Noise, Points
from isocal.calibration.state import Overall
from isocal.calibration.timing.clock import Moment
from isocal.calibration.timing.maturity import Maturity


def maturity_of(config: ModelConfig, state: Overall, now: float) -> tuple[Maturity, Hold | None]:
    maturity = Maturity.of(config, state.ledger, state.feed, now)
    is_screened = config.guard and config.allows_for_delay
    return screened(maturity, state.feed) if is_screened and state.feed else (maturity, None)


def problem_of(
    config: ModelConfig, state: Overall, moment: Moment, *, for_anchor: bool = False
) -> Problem | None:
    """Return None while there is nothing to fit. An anchor has the default method, from cold."""
    if for_anchor:
        shared = {"score_type", "label_type", "increasing", "half_life", "label_window"}
        config = ModelConfig(**config.model_dump(include=shared), guard=config.guard)
    maturity = maturity_of(config, state, moment.now)[0]
    cells = state.traffic.cells
    if config.allows_for_delay:
        cells = maturity.applied(cells, moment.now, config.half_life)
    points = Points.of(cells, bounded=config.label_type == "probability")
    if not len(points):
        return None
    count, weight, label, square = state.learned.tolist()
    # Late clicks alone have no weight.
    is_weighed = weight > 1e-100 * abs(label)
    variance = max(square / weight - (label / weight) ** 2, 0.0) if is_weighed else 0.0
    mean_weight = weight / count if weight > 0 and count else 1.0
    noise = Noise.estimate(points, mean_weight, variance, increasing=config.increasing)
    past = Past(maturity, moment.stride) if config.half_life is None else None
    return Problem(config, points, noise, Partitions({} if for_anchor else state.partitions), past)


def anchor_of(problem: Problem) -> Curve:
    return METHODS[problem.config.method].fit(problem).curve
