"""How often the guard holds data that are sound."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.harness import data_file, print_table
from benchmarks.pipelines.simulation import Pipeline, Traffic
from isocal.calibration.config import ModelConfig
from isocal.calibration.inputs.observations import Observations
from isocal.calibration.model import Model
from isocal.calibration.sums.summary import summarize

LOGS = [
    "ipinyou_1458",
    "ipinyou_3358_selected",
    "ipinyou_3386_selected",
    "open_bandit",
    "fte_games",
    "flights",
    "acs_employment",
]
SOUND = Pipeline(minutes=300, batches_a_minute=6)


def count_holds(batches) -> list[str]:
    """Return the batches, the clicks, the holds, and the observations left aside at the end."""
    config = ModelConfig()
    model, was_holding, holds, clicks, count = Model(config, {}), False, 0, 0, 0
    for columns in batches:
        observations = Observations.from_columns(**columns)
        delta = summarize(config, observations, 2e9 + count)
        health = model.learn(config, [delta.to_record()]).status["health"]
        holds += health["state"] == "holding" and not was_holding
        was_holding = health["state"] == "holding"
        clicks, count = clicks + observations.label_sums.sum(), count + 1
    return [f"{number:,.0f}" for number in (count, clicks, holds, health["held"])]


def log_batches(path, count):
    table = pd.read_csv(path)
    names = {"score": "scores", "label": "labels", "segment": "segments", "timestamp": "timestamps"}
    columns = {new: table[old].to_numpy() for old, new in names.items() if old in table}
    for rows in np.array_split(np.arange(len(table)), count):
        yield {name: column[rows] for name, column in columns.items()}


def run() -> None:
    rows = []
    simulations = {
        "Simulated": SOUND,
        "Simulated, 10 campaigns": replace(SOUND, segmented=True),
        "Simulated, 100 a minute": replace(
            SOUND, minutes=1800, batches_a_minute=1, volume=lambda m: 100
        ),
    }
    for name, pipeline in simulations.items():
        traffic = Traffic(pipeline, seed=1000)
        batches = (b for minute in range(pipeline.minutes) for b in traffic.batches(minute))
        rows.append([name, *count_holds(batches)])
    for name in LOGS:
        if path := data_file(f"{name}.csv.gz"):
            rows += [[name, *count_holds(log_batches(path, count))] for count in (20, 500)]
    print_table("Sound data.", ["Stream", "Batches", "Clicks", "Holds", "Left aside"], rows)
