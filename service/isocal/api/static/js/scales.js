// How values are placed along an axis.
//
// A scale has `place(value)` and its inverse `value(place)`, a `format`, and `ticks(range, gap)`:
// pairs of a place and its label, at least `gap` apart.

import { clamp, logit, sigmoid } from "./curve.js";
import { number, numberTick, rate, rateTick } from "./format.js";

export const linear = {
  place: (value) => value,
  value: (place) => place,
  format: number,
  ticks: (range, gap) => roundValues(range, gap).map((value) => [value, numberTick(value)]),
};

/** A log axis for rates as small as clicks', which also has room for rates near 100%. */
export const logOdds = {
  place: (value) => logit(clamp(value, 0, 1)),
  value: sigmoid,
  format: rate,
  ticks([low, high], gap) {
    let rates = spaced(ROUND_RATES, logit, [low, high], gap);
    if (rates.length < 3) {
      const [from, to] = [sigmoid(low), sigmoid(high)];
      const evenly = roundValues([from, to], ((to - from) * gap) / (high - low));
      rates = spaced(evenly, logit, [low, high], gap);
    }
    return rates.sort((a, b) => a - b).map((value) => [logit(value), rateTick(value)]);
  },
};

export const logRatio = {
  place: Math.log,
  ticks: (range, gap) =>
    spaced(range[1] - range[0] > WIDE_RATIOS ? POWERS : NEAR_ONE, Math.log, range, gap)
      .sort((a, b) => a - b)
      .map((value) => [Math.log(value), numberTick(value)]),
};

/** The range that holds the finite places, with a margin. */
export function rangeOf(places, margin, fallback) {
  const finite = places.filter(Number.isFinite);
  if (!finite.length) return fallback;
  const [low, high] = [Math.min(...finite), Math.max(...finite)];
  const size = Math.max(Math.abs(low), Math.abs(high));
  const room = high - low > 1e-9 * size ? margin * (high - low) : size / 10 || 1;
  return [low - room, high + room];
}

// The roundest come first.
const ROUND_RATES = [1, 5, 2, 3].flatMap((digit) =>
  Array.from({ length: 12 }, (_, i) => digit / 10 ** (i + 1)).flatMap((p) => [p, 1 - p]),
);

const POWERS = [1, 2, 5].flatMap((digit) =>
  Array.from({ length: 12 }, (_, i) => [digit * 10 ** i, digit / 10 ** (i + 1)]).flat(),
);
const NEAR_ONE = [1, 2, 0.5, 5, 0.2, 3, 0.3, 1.5, 0.7, 1.2, 0.8, 1.1, 0.9];
const WIDE_RATIOS = Math.log(8);

function spaced(candidates, placeOf, [low, high], gap) {
  const kept = [];
  for (const candidate of candidates) {
    const place = placeOf(candidate);
    const hasRoom = kept.every((other) => Math.abs(placeOf(other) - place) >= gap);
    if (low <= place && place <= high && hasRoom) kept.push(candidate);
  }
  return kept;
}

function roundValues([low, high], gap) {
  const power = 10 ** Math.floor(Math.log10(gap));
  const step = power * [1, 2, 5, 10].find((digit) => digit * power >= gap);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}
