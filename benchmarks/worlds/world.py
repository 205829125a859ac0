"""What a world is like, drawn from its seed."""

from dataclasses import MISSING, dataclass, fields, replace

import numpy as np

HOUR, DAY = 3600, 86_400
# A field's values. Campaigns are nested in advertisers, and `noise` means nothing.
SIZES = {"advertiser": 12, "campaign": 60, "site": 800, "device": 3, "noise": 50}
# Where delays pass this share of a world's life, the docs tell users to set a window.
LONG_DELAY = 0.01


@dataclass(frozen=True)
class World:
    """Sizes of effects are spreads in log-odds. A feature at its default is absent."""

    seed: int
    rows: int
    steps: int
    step_seconds: int
    click_rate: float
    score_spread: float
    miscalibration: float = 0  # Of the curve: a shift, a tilt and a wave.
    fields: tuple[str, ...] = ()
    segments: int = 0
    effects: float = 0
    tilts: float = 0
    nothing_hidden: bool = False  # Otherwise, fields that are not sent have effects too.
    churn: bool = False  # Campaigns come and go.
    drift: float = 0  # How far a random walk goes in the world's life.
    jumps: float = 0
    traffic_cycle: float = 0
    score_cycle: float = 0
    effect_cycle: float = 0
    clump: int = 1  # The mean number of rows that share a time, values and, often, an outcome.
    delay_steps: float = 0  # The median delay, of the slowest advertiser if they differ.
    delay_range: float = 1  # The slowest advertiser's median over the quickest one's.
    delay_spread: float = 1  # Of the logarithm of a delay.
    click_times: bool = False
    label_window: bool = False
    clicks_sent: str = "after"  # The step's impressions; or "before", or "mixed" with them.
    batches: int = 1  # In a step.
    order: str = "sorted"  # Of a step's rows.
    sampling_rate: float = 1
    bidding: bool = False
    history_steps: int = 0  # These come as a finished log, before live traffic.
    history_order: str = "sorted"

    @property
    def longest_delay(self):
        return self.delay_steps * self.step_seconds * float(np.exp(2 * self.delay_spread))

    def features(self):
        shown = []
        for field in fields(self)[1:]:
            value = getattr(self, field.name)
            if field.default is MISSING or value != field.default:
                text = f"{value:.2g}" if isinstance(value, float) else value
                text = "+".join(value) if isinstance(value, tuple) else text
                shown.append(field.name if value is True else f"{field.name}={text}")
        return " ".join(shown)


def random_world(seed):
    random = np.random.default_rng([seed, 0])

    def chance(share):
        return bool(random.random() < share)

    def one_of(*options):
        return options[random.integers(len(options))]

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def sometimes(share, low, high):
        return between(low, high) if chance(share) else 0

    steps = int(random.integers(30, 81))
    names = tuple(name for name in SIZES if chance(0.55)) if chance(0.85) else ()
    world = World(
        seed=seed,
        rows=int(random.integers(60_000, 150_001)),
        steps=steps,
        step_seconds=one_of(300, 900, HOUR, HOUR, 2 * HOUR, 4 * HOUR, DAY),
        click_rate=between(0.003, 0.3),
        score_spread=between(0.2, 1.3),
        miscalibration=one_of(0, 0, 0.1, 0.3, 0.8),
        fields=names,
        segments=one_of(0, 0, 0, 2, 5, 20),
        effects=one_of(0, 0.1, 0.3, 0.6),
        tilts=sometimes(0.25, 0.05, 0.2),
        churn=chance(0.5),
        drift=sometimes(0.35, 0.1, 0.5),
        jumps=sometimes(0.35, 0.3, 0.8),
        traffic_cycle=sometimes(0.5, 0.3, 1),
        score_cycle=sometimes(0.35, 0.2, 1),
        effect_cycle=sometimes(0.35, 0.1, 0.4),
        clump=one_of(1, 1, 1, 4, 15),
        batches=one_of(1, 1, 2, 4),
        order=one_of("sorted", "sorted", "shuffled", "newest first", "grouped"),
        sampling_rate=between(0.1, 0.5) if chance(0.25) else 1,
        bidding=chance(0.25),
    )
    if chance(0.3):
        order = one_of("sorted", "shuffled", "newest first", "grouped")
        world = replace(world, history_steps=int(steps * between(0.2, 0.5)), history_order=order)
    if chance(0.3):
        return world
    delay_steps = between(0.1, steps / 8)
    return replace(
        world,
        delay_steps=delay_steps,
        delay_range=between(5, 150) if chance(0.5) else 1,
        delay_spread=between(0.5, 1.5),
        click_times=chance(0.5),
        label_window=chance(0.5) or delay_steps > LONG_DELAY * steps,
        clicks_sent=one_of("after", "after", "before", "mixed"),
    )


def delays_world(seed):
    """A calm world, whose one difficulty is that advertisers' delays differ widely."""
    drawn, random = random_world(seed), np.random.default_rng([seed, 1])
    return World(
        seed=seed,
        rows=drawn.rows,
        steps=drawn.steps,
        step_seconds=drawn.step_seconds,
        click_rate=random.uniform(0.02, 0.1),
        score_spread=1.0,
        miscalibration=0.2,
        fields=("advertiser", "campaign", "device"),
        effects=0.3,
        nothing_hidden=True,  # A loss that nothing could avoid would flatter the ratio.
        churn=drawn.churn,
        delay_steps=drawn.steps * random.uniform(0.04, 0.12),
        delay_range=random.uniform(30, 150),
        click_times=bool(random.random() < 0.5),
        label_window=True,
    )
