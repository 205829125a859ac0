"""All that `evaluate` does with a checked log."""

from collections.abc import Sequence
from functools import partial

import click

from isocal.calibration.config import ModelConfig
from isocal.calibration.record import Floats
from isocal.cli.evaluation.findings import Findings
from isocal.cli.evaluation.hints import Hint, helpful_columns
from isocal.cli.evaluation.leaks import leaks
from isocal.cli.evaluation.replay import Replay
from isocal.cli.evaluation.steps import steps
from isocal.cli.evaluation.survey import Survey
from isocal.cli.evaluation.unused import read_sample
from isocal.cli.files import Log
from isocal.formats.read.headers import FIELD_ROLE


def study(
    log: Log, overview: Survey, configs: Sequence[ModelConfig], batch_rows: int, values: int
) -> Findings:
    """Replay the log, and rank the worst `values` of each field."""
    edges = overview.group_edges(configs[0])
    replay = Replay(configs, edges)
    replay.run(steps(partial(log.batches, batch_rows), overview.lateness))
    if not replay.tally.weight > 0:
        if overview.lateness and overview.lateness.unsettled_seconds:
            raise click.ClickException(
                "no row after the first batch has had time for all its clicks to come; give more "
                "--batches, or a longer log"
            )
        raise click.ClickException("too few rows have any weight to learn from and then predict")
    roles = log.reading.columns
    used = [role.removeprefix(FIELD_ROLE) for role in roles if role.startswith(FIELD_ROLE)]
    hint, leaking = _look_at_columns(log, configs[0], used, edges)
    doubts = log.warnings + overview.warnings
    doubts += [
        f"The field {name!r} gives the label away, so the gain is not one that live traffic would "
        "see. Use only columns that are known when the score is made."
        for name in leaking
        if name in used
    ]
    learner = replay.learners[0]
    unused_leaks = [name for name in leaking if name not in used]
    return Findings(replay, overview.lateness, learner.fields(values), hint, unused_leaks, doubts)


def _look_at_columns(
    log: Log, config: ModelConfig, used: list[str], edges: Floats
) -> tuple[Hint | None, list[str]]:
    if not (used or log.reading.unused):
        return None, []
    sample = read_sample(log.sources, log.reading, config)
    leaking = leaks(config, sample, edges)
    unused = [name for name in sample.fields if name not in used and name not in leaking]
    return helpful_columns(config, sample, unused, [n for n in used if n in sample.fields]), leaking
