// The quality report's intervals, merged until each rests on enough data to be read.

// Chance then moves predicted ÷ observed by about 14%.
const FEWEST_CLICKS = 50;
export const FEWEST_OBSERVATIONS = 200;
const MEANS = ["mean_label", "mean_prediction", "log_loss", "brier"];

/** Periods are like intervals, with the `time` at which their heaviest interval starts. */
export function periodsOf({ config, observations }, { raw, over_time: intervals }) {
  // By the clicks that are usual, and not those seen, so that a real outage is never merged away.
  const rate = config.label_type === "probability" && Math.min(raw.mean_label, 1 - raw.mean_label);
  const enough = Math.max(
    rate > 0 ? FEWEST_CLICKS / rate : 0,
    (FEWEST_OBSERVATIONS * raw.weight) / observations,
  );
  const groups = [];
  let [open, weight] = [[], 0];
  for (const interval of intervals.filter(({ raw }) => raw.weight > 0)) {
    open.push(interval);
    weight += interval.raw.weight;
    if (weight < enough) continue;
    groups.push(open);
    [open, weight] = [[], 0];
  }
  if (open.length) groups.push([...(groups.pop() ?? []), ...open]);
  return groups.map(merged);
}

const merged = (intervals) => ({
  start: intervals[0].start,
  end: intervals.at(-1).end,
  time: intervals.toSorted((a, b) => b.raw.weight - a.raw.weight)[0].start,
  raw: pooled(intervals.map(({ raw }) => raw)),
  calibrated: pooled(intervals.map(({ calibrated }) => calibrated)),
});

function pooled(parts) {
  const total = (terms) => terms.reduce((sum, term) => sum + term, 0);
  const mean = (field) => {
    const known = parts.filter((part) => part[field] !== null);
    const weight = total(known.map((part) => part.weight));
    return weight ? total(known.map((part) => part.weight * part[field])) / weight : null;
  };
  const means = Object.fromEntries(MEANS.map((field) => [field, mean(field)]));
  const { mean_label: label, mean_prediction: prediction } = means;
  return {
    ...means,
    weight: total(parts.map((part) => part.weight)),
    predicted_over_observed: label && prediction !== null ? prediction / label : null,
  };
}
