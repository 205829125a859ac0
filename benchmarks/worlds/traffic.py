"""A world's rows, with their true rates."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from benchmarks.worlds.world import DAY, SIZES

EPOCH = 1_735_689_600
SHARED_OUTCOME = 0.6  # The share of a clump's rows that take its luck and its delay.


def traffic(world):
    """Return every row that could be shown, in time order. `delay` is NaN if it has no click."""
    random = np.random.default_rng([world.seed, 2])
    start = EPOCH + random.integers(DAY)
    clumps = world.rows // world.clump
    sizes = random.geometric(1 / world.clump, clumps)
    clump = np.repeat(np.arange(clumps), sizes)
    age = _ages(world, random, start, clumps)
    values = {name: own[clump] for name, own in _values(world, random, age).items()}
    age = age[clump]
    shown_at = start + age * world.steps * world.step_seconds
    day = 2 * np.pi * (shown_at % DAY) / DAY

    # Scores know something of campaigns, so the two are confounded.
    of_campaign = random.normal(0, 0.5, SIZES["campaign"])[values["campaign"]]
    centred = world.score_spread * (of_campaign + random.normal(0, 0.85, age.size))
    centred += world.score_cycle * np.sin(day + random.uniform(0, 2 * np.pi))
    error = _errors(world, random, centred, values, age, day)
    truth = centred + error
    offset = logit(world.click_rate)
    for _ in range(5):
        offset += logit(world.click_rate) - logit(expit(truth + offset).mean())
    rates = expit(truth + offset)

    # Sharing a draw ties a clump's outcomes together, and leaves each row's own rate true.
    is_shared = random.random(age.size) < SHARED_OUTCOME
    luck, slowness = np.where(
        is_shared, random.random((2, clumps))[:, clump], random.random((2, age.size))
    )
    ranks = random.permutation(np.linspace(0, 1, SIZES["advertiser"]))[values["advertiser"]]
    medians = world.delay_steps * world.step_seconds / world.delay_range**ranks
    # The distribution is cut off at the window, so that no click takes longer than it says.
    within = ndtr(2 + ranks * np.log(world.delay_range) / world.delay_spread)
    delays = medians * np.exp(world.delay_spread * ndtri(slowness * within))
    return pd.DataFrame(
        {
            "step": (age * world.steps).astype(int),
            "shown_at": shown_at,
            "score": expit(centred + offset),
            "rate": rates,
            "delay": np.where(luck < rates, delays, np.nan),
            "is_sampled": random.random(age.size) < world.sampling_rate,
            # What a bid must beat, as a probability: rivals know the traffic about as well.
            "price": expit(offset + 0.5 * centred + random.normal(-0.3, 0.7, age.size)),
            "end": start + (np.floor(age * world.steps) + 1) * world.step_seconds,
        }
        | values
    )


def _ages(world, random, start, count):
    """Sorted times, as shares of the world's life."""
    edges = np.linspace(0, 1, 4001)
    day = 2 * np.pi * (start + edges * world.steps * world.step_seconds) / DAY
    so_far = np.cumsum(np.exp(world.traffic_cycle * np.sin(day)))
    return np.sort(np.interp(random.uniform(so_far[0], so_far[-1], count), so_far, edges))


def _zipf(size):
    shares = 1 / np.arange(1, size + 1)
    return shares / shares.sum()


def _values(world, random, age):
    sizes = SIZES | {"segment": max(world.segments, 1)}
    values = {name: random.choice(size, age.size, p=_zipf(size)) for name, size in sizes.items()}
    campaigns = SIZES["campaign"]
    if world.churn:
        middles, lives = random.random(campaigns), random.uniform(0.1, 0.6, campaigns)
        lives[[3, 7]] = 2  # Some are always running.
        for rows in np.array_split(np.arange(age.size), 200):
            shares = _zipf(campaigns) * (np.abs(age[rows[0]] - middles) < lives / 2)
            values["campaign"][rows] = random.choice(campaigns, rows.size, p=shares / shares.sum())
    values["advertiser"] = random.integers(SIZES["advertiser"], size=campaigns)[values["campaign"]]
    return values


def _errors(world, random, centred, values, age, day):
    """True log-odds less the score's."""
    shift, tilt, wave = world.miscalibration * random.normal(0, [1, 0.3, 0.15]).clip(-1.8, 1.8)
    error = shift + max(tilt, -0.8) * centred + wave * np.sin(1.5 * centred)
    keys = [np.zeros(age.size, int)]
    names = ["advertiser", "campaign", "site", "device"]
    if world.nothing_hidden:
        names = [name for name in names if name in world.fields]
    for name in names + ["segment"] * bool(world.segments):
        codes = values[name]
        spread = world.effects * random.uniform(0.3, 1)
        error += spread * random.standard_t(6, codes.max() + 1)[codes]
        error += random.normal(0, world.tilts / 2, codes.max() + 1)[codes] * centred
        if name in ("campaign", "device", "segment"):
            keys.append(codes)
    for codes in keys:
        size = codes.max() + 1
        walks = random.normal(0, world.drift / np.sqrt(200), (size, 200)).cumsum(axis=1)
        error += walks[codes, (age * 200).astype(int)]
        jumps = world.jumps * random.choice([-1, 1], size) * (random.random(size) < 0.5)
        error += jumps[codes] * (age > random.uniform(0.1, 0.9, size)[codes])
        swings, phases = random.uniform(0, 1, size), random.uniform(0, 2 * np.pi, size)
        error += world.effect_cycle * swings[codes] * np.sin(day + phases[codes])
    return error
