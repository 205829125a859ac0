"""Streams that a calibrator can get badly wrong. Each returns its `Feed`, run to the end.

`python -m tests.calibration.cases` sums them all up. Given names, it prints every step, with
excused ratios in brackets.
"""

import argparse
import pickle
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from tests.calibration.feed import DAY, EFFECTS, HOUR, MIDNIGHT, MINUTE, Feed

DEVICES = {"device": EFFECTS["device"]}
ADVERTISERS = {"acme": 0.2, "bolt": -0.2, "cove": 0.1, "dune": -0.1}
COUNTRIES = {"fr": 0, "de": 0.15, "uk": -0.15, "us": 0}
DELAYS = {"late": 4 * MINUTE, "prompt": 0}
STREAMS = {}


def stream(*variants):
    """Register a stream under its name, or one for each variant, as `name:variant`."""

    def register(function):
        named = {f"{function.__name__}:{own}": partial(function, own) for own in variants}
        STREAMS.update(named or {function.__name__: function})
        return function

    return register


def halve(rows):
    rows["rate"] /= 2


def inverted(rows):
    return rows.assign(impressions=1, clicks=rows.clicked_at.isna().astype(int))


def replay_log(feed, seconds, count, batches):
    """Send a finished log, cut by `batches`, and judge only what is predicted after it."""
    log = feed.draw(feed.now, seconds, count)
    feed.judge(log)
    feed.seconds += seconds
    for batch in batches(feed.labelled(log)):
        feed.learn(batch)
    feed.judge(feed.draw(feed.now, feed.step, feed.rows))
    return feed


def cut(rows, count):
    return [rows.iloc[own] for own in np.array_split(np.arange(len(rows)), count)]


# Correct data.


@stream()
def true_click_times(seed=0):
    return Feed(seed, click_times=True).run(3 * HOUR)


@stream()
def daily_cycles(seed=0):
    def follow_the_day(rows):
        day = 2 * np.pi * (rows.time - MIDNIGHT) / DAY
        log_odds = -2.7 + np.sin(day) + feed.random.normal(0, 0.1, len(rows))
        error = np.where(rows.device == "ios", 0.4, -0.4) * np.sin(day + 2 * np.pi * 4 / 24)
        rows["score"], rows["rate"] = expit(log_odds), expit(log_odds + error)

    # A cycle is not known to be one until it has come round again.
    feed = Feed(seed, step=HOUR, rows=4000, effects=DEVICES, delay=0, cold_start=2 * DAY)
    return feed.run(4 * DAY, change=follow_the_day)


@stream()
def delays_by_advertiser(seed=0):
    """Each advertiser runs two campaigns at a time, and replaces one of them every 6 hours."""
    medians = dict(zip(ADVERTISERS, [2 * MINUTE, 15 * MINUTE, HOUR, 5 * HOUR], strict=True))

    def add_campaigns(rows):
        turns = (feed.seconds + 1.5 * HOUR * rows.advertiser.cat.codes.to_numpy(int)) // (6 * HOUR)
        numbers = turns.astype(int) + feed.random.integers(2, size=len(rows))
        rows["campaign"] = np.char.add(rows.advertiser.to_numpy(str), numbers.astype(str))

    effects = {"advertiser": ADVERTISERS}
    feed = Feed(
        seed, step=HOUR, rows=12_000, effects=effects, delay=medians, window=DAY, cold_start=DAY
    )
    feed.fields = feed.judged_by = ["advertiser", "campaign"]
    return feed.run(2 * DAY, change=add_campaigns)


@stream("whole", "by_day")
def log_with_delays_by_advertiser(sent, seed=0):
    effects = DEVICES | {"advertiser": {"hour": 0.2, "half_day": -0.2, "days": 0}}
    medians = {"hour": HOUR, "half_day": 12 * HOUR, "days": 4 * DAY}
    feed = Feed(seed, effects=effects, delay=medians, window=30 * DAY, click_times=True)
    return replay_log(feed, 30 * DAY, 300_000, partial(cut, count=1 if sent == "whole" else 30))


@stream()
def new_slow_advertiser(seed=0):
    effects = DEVICES | {"advertiser": {"acme": 0.15, "bolt": -0.15, "cove": 0}}
    medians = {"acme": 10 * MINUTE, "bolt": HOUR, "cove": 3 * HOUR, "new": 2 * DAY}
    feed = Feed(
        seed, step=HOUR, shift=0, effects=effects, delay=medians, window=14 * DAY, cold_start=DAY
    )
    feed.run(30 * HOUR)
    feed.effects["advertiser"] = effects["advertiser"] | {"new": 0}
    return feed.run(DAY, "after")


@stream("newest_first", "shuffled", "grouped")
def log_out_of_order(order, seed=0):
    def batches(log):
        if order == "newest_first":
            return cut(log, 24)[::-1]
        if order == "shuffled":
            return cut(log.sample(frac=1, random_state=feed.random), 24)
        return cut(log.sort_values(["slot", "device"], kind="stable"), 24)

    feed = Feed(seed, click_times=True)
    return replay_log(feed, 2 * HOUR, 144_000, batches)


@stream()
def clicks_before_impressions(seed=0):
    def send(rows):
        feed.learn(feed.clicks(rows))
        feed.learn(feed.impressions(rows))

    feed = Feed(seed)
    return feed.run(2 * HOUR, send=send)


@stream(*DELAYS)
def segment_rises_and_is_accepted(labels, seed=0):
    def rise(rows):
        rows["rate"] = rows.rate.where(rows.segment != "fr", (7 * rows.rate).clip(upper=0.95))

    feed = Feed(seed, effects=EFFECTS | {"segment": COUNTRIES}, delay=DELAYS[labels]).run(HOUR)
    # Most clicks are now that segment's, so only the other segments can be right meanwhile.
    for name in ("all", "fr", *EFFECTS["device"], *EFFECTS["slot"]):
        feed.excuse(50 * MINUTE, name)
    feed.run(30 * MINUTE, "risen", change=rise)
    feed.calibrator.accept()
    return feed.run(HOUR, "accepted", change=rise)


@stream(*DELAYS)
def timestamps_rounded_to_the_day(labels, seed=0):
    def send(rows):
        feed.send(rows.assign(time=rows.time // DAY * DAY))

    feed = Feed(seed, step=2 * HOUR, delay=DELAYS[labels], cold_start=6 * HOUR)
    feed.run(2.5 * DAY, send=send)
    # Rates halve at noon, and the first day that shows only the new rate starts at midnight.
    feed.excuse(18 * HOUR)
    return feed.run(2 * DAY, "halved", change=halve, send=send)


@stream()
def new_scorer(seed=0):
    def overrate(rows):
        rows["score"] = expit(logit(rows.score) + np.log(7))

    feed = Feed(seed, delay=0).run(HOUR)
    feed.excuse(10 * MINUTE)
    return feed.run(HOUR, "after", change=overrate)


# Mishaps. The phase `fault` is where the status should tell of one.


@stream()
def field_on_impressions_first(seed=0):
    def send(rows):
        feed.learn(feed.impressions(rows))
        feed.learn(feed.clicks(rows).drop(columns="browser"))

    feed = Feed(seed, effects=EFFECTS | {"browser": {"chrome": 0, "safari": 0, "edge": 0}})
    feed.fields.remove("browser")
    feed.run(HOUR)
    feed.fields.append("browser")
    return feed.run(15 * MINUTE, "fault", send=send).run(HOUR, "after")


@stream()
def request_id_as_a_field(seed=0):
    def add_ids(rows):
        rows["request"] = feed.random.integers(2**62, size=len(rows))

    feed = Feed(seed)
    feed.fields.append("request")
    return feed.run(2 * HOUR, "fault", change=add_ids)


@stream("label_timestamp", "timestamp")
def one_click_an_hour_ahead(column, seed=0):
    def send(rows):
        feed.learn(feed.impressions(rows))
        clicks = feed.clicks(rows).reset_index(drop=True)
        clicks.loc[len(clicks) - 1, "clicked_at" if feed.click_times else "time"] += HOUR
        feed.learn(clicks)

    feed = Feed(seed, click_times=column == "label_timestamp").run(HOUR)
    return feed.run(5 * MINUTE, "fault", send=send).run(70 * MINUTE)


@stream("ahead", "missing")
def batches_with_wrong_times(how, seed=0):
    """Afterwards rates halve, which must be followed, and then bots come, which must be held."""

    def send_wrong_times(rows):
        for batch in (feed.impressions(rows), feed.clicks(rows)):
            ahead = batch.assign(time=batch.time + 8 * HOUR)
            feed.learn(ahead if how == "ahead" else batch.drop(columns="time"))

    def send_with_bots(rows):
        feed.send(rows)
        feed.learn(rows.iloc[::4].assign(impressions=0, clicks=1))

    feed = Feed(seed).run(HOUR)
    feed.run(15 * MINUTE, "fault", send=send_wrong_times).run(30 * MINUTE)
    feed.excuse(30 * MINUTE)
    feed.run(HOUR, "halved", change=halve)
    feed.run(10 * MINUTE, "bots", change=halve, send=send_with_bots)
    return feed.run(30 * MINUTE, "after", change=halve)


@stream("lost", "rewound", "sent_again")
def impressions_missing(how, seed=0):
    lost = []

    def send_only_clicks(rows):
        lost.append(feed.impressions(rows))
        feed.learn(feed.clicks(rows))

    feed = Feed(seed).run(HOUR)
    if how == "rewound":
        checkpoint = pickle.dumps(feed.calibrator)
        feed.run(25 * MINUTE)
        feed.calibrator = pickle.loads(checkpoint)
    else:
        feed.run(25 * MINUTE, "fault", send=send_only_clicks)
    feed.run(15 * MINUTE, "fault")
    if how == "sent_again":
        for batch in lost:
            feed.learn(batch)
    return feed.run(45 * MINUTE, "after")


@stream("stops", "goes_on")
def segment_deleted(traffic, seed=0):
    """The segment is like the average, so to forget it loses nothing."""

    def send_the_others(rows):
        feed.send(rows[rows.segment != "fr"])

    feed = Feed(seed, effects=EFFECTS | {"segment": COUNTRIES}).run(HOUR)
    feed.calibrator.delete_segment("fr")
    return feed.run(HOUR, "after", send=send_the_others if traffic == "stops" else None)


@stream()
def one_huge_weight(seed=0):
    def send(rows):
        weights = np.ones(len(rows))
        weights[rows.clicked_at.isna().argmax()] = 1e9
        feed.learn(feed.impressions(rows).assign(weight=weights))
        feed.learn(feed.clicks(rows))

    feed = Feed(seed).run(HOUR)
    return feed.run(5 * MINUTE, "fault", send=send).run(HOUR)


@stream(*DELAYS)
def inverted_backfill(labels, seed=0):
    def send(rows):
        feed.learn(inverted(feed.draw(feed.now - DAY, HOUR, 24_000)))
        feed.send(rows)

    feed = Feed(seed, delay=DELAYS[labels]).run(HOUR)
    return feed.run(5 * MINUTE, "fault", send=send).run(30 * MINUTE, "after")


@stream()
def inverted_with_first_late_click(seed=0):
    def send(rows):
        late = rows.iloc[:1].assign(time=feed.now - 6 * MINUTE, impressions=0, clicks=1)
        feed.learn(pd.concat([inverted(rows), late]))

    feed = Feed(seed, delay=0).run(HOUR)
    return feed.run(5 * MINUTE, "fault", send=send).run(30 * MINUTE, "after")


@stream("field", "segment")
def conversions_stop(role, seed=0):
    column = "segment" if role == "segment" else "advertiser"

    def send(rows):
        feed.learn(feed.impressions(rows))
        clicks = feed.clicks(rows)
        feed.learn(clicks[clicks[column] != "acme"])

    effects = DEVICES | {column: ADVERTISERS}
    feed = Feed(
        seed, step=HOUR, effects=effects, delay=HOUR, window=12 * HOUR, cold_start=12 * HOUR
    )
    feed.run(DAY).run(30 * HOUR, "fault", send=send)
    return feed.run(6 * HOUR, "mending").run(6 * HOUR, "mended")


@stream()
def small_weights_and_a_stall(seed=0):
    def weigh(rows):
        rows["weight"] = 0.001

    def send_no_clicks(rows):
        feed.learn(feed.impressions(rows))
        feed.expect_clicks(rows)

    feed = Feed(seed)
    feed.run(HOUR, change=weigh).run(40 * MINUTE, "fault", change=weigh, send=send_no_clicks)
    return feed.run(30 * MINUTE, "after", change=weigh)


@stream()
def score_of_one(seed=0):
    """One device's curve is steeper, which tells most at the end. That score is only predicted."""

    def tilt(rows):
        slopes = np.where(rows.device == "ios", 0.7, -0.7)
        rows["rate"] = expit(logit(rows.rate) + slopes * (logit(rows.score) + 3.5))
        rows.loc[0, ["score", "rate", "device"]] = 1.0, 0.99, "ios"

    feed = Feed(seed)
    return feed.run(HOUR, change=tilt, send=lambda rows: feed.send(rows.iloc[1:]))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.calibration.cases")
    parser.add_argument("names", nargs="*", help=f"the start of any of: {', '.join(STREAMS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--brief", action="store_true", help="leave out the steps")
    arguments = parser.parse_args()
    for name, run in STREAMS.items():
        if not name.startswith(tuple(arguments.names) or ""):
            continue
        start = time.perf_counter()
        feed = run(seed=arguments.seed)
        if arguments.names and not arguments.brief:
            print(*feed.steps, sep="\n")
        ends = (min(feed.judged()), max(feed.judged()))
        span = " to ".join("{:.2f} ({}, {} h)".format(*end) for end in ends)
        said = {f"{step.phase}: {own}" for step in feed.steps for own in step.states - {"ok"}}
        said |= {f"{step.phase}: a warning" for step in feed.steps if step.warnings}
        print(f"{name}: {span} {sorted(said)} {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    main()
