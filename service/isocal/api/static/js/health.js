// What is true of a model now. Any trouble outranks what its figures for all time say.

import { count, momentOf, ratio, timesOff } from "./format.js";
import { FEWEST_OBSERVATIONS } from "./periods.js";

// As in the runbook's alerts.
const ON_TARGET = [0.7, 1.4];
const STEADY = [0.67, 1.5];
// Past this, predictions must at least beat raw scores.
const NEAR_TARGET = [0.8, 1.25];
// The guard takes a change of this size to be as likely broken as real, and waits up to a day.
const PLAUSIBLE = [1 / 4.5, 4.5];
const STANDARD_ERRORS = 3;
const DAY = 86_400;

const isOutside = (value, [low, high]) => Number.isFinite(value) && (value < low || value > high);

/** `clicks` is the greater of a ratio's two counts. A count's root has a standard error of a half. */
function couldBeChance(factor, { clicks }, { label_type }) {
  if (label_type !== "probability") return false;
  const fewer = clicks * Math.min(factor, 1 / factor);
  return 2 * (Math.sqrt(clicks) - Math.sqrt(fewer)) < STANDARD_ERRORS;
}

/**
 * Troubles, the gravest first. Each has a `kind`, a `tone`, a short `label`, perhaps a `remedy`,
 * and for a headline an `opening`, a `lead` and a `detail`. `periods` are the history's, if known.
 */
export function troubles(status, periods = []) {
  const checks = [failing, holding, waiting];
  if (ratiosMeanSomething(status, periods)) checks.push(offTarget, moved, shifted);
  return [...checks, pinned].map((check) => check(status, periods)).filter(Boolean);
}

/** Raw scores that are far off may always have been, or the labels may have broken. */
export const needsHistory = ({ recent, health }) =>
  health?.state === "ok" && isOutside(recent?.raw, PLAUSIBLE);

/** A ratio of totals says nothing of a few rows, or of real labels that can sum to nothing. */
function ratiosMeanSomething({ config, version, observations }, periods) {
  // The first version's data were predicted by no curve.
  if (!config || version < 2 || observations < FEWEST_OBSERVATIONS) return false;
  if (config.label_type === "probability") return true;
  const signs = new Set(periods.map(({ raw }) => Math.sign(raw.mean_label)));
  const standsOut = ({ raw, calibrated }) => raw.mean_label ** 2 > calibrated.brier / 10;
  return signs.size === 1 && periods.some(standsOut);
}

const failing = ({ error, config }) =>
  error && {
    kind: "error",
    remedy: "rewind",
    tone: "bad",
    label: "Error",
    opening: config ? "This model reports an error." : "This model cannot be read.",
    detail: error,
  };

const holding = ({ health }) =>
  health?.state === "holding" && {
    kind: "holding",
    remedy: "accept",
    tone: "warn",
    label: "Holding",
    opening: "Data are being held,",
    lead: ` since ${momentOf(health.since)}.`,
    detail:
      `${health.reason} If the data are wrong, mend their producer, and the hold ends by itself. ` +
      "If the change is real, accept them.",
  };

const waiting = ({ health }) =>
  health?.state === "waiting_for_clicks" && {
    kind: "waiting",
    tone: "warn",
    label: "Waiting for clicks",
    opening: "Waiting for clicks,",
    lead: ` since ${momentOf(health.since)}.`,
    detail: `${health.reason} Check the click feed, and let it catch up.`,
  };

function offTarget({ recent, health, config }) {
  // Held data are expected to disagree, and have not reached the curve.
  if (!recent || health.state === "holding") return null;
  const { raw, calibrated } = recent;
  const isWorse = raw > 0 && Math.abs(Math.log(calibrated)) > Math.abs(Math.log(raw));
  if (!isOutside(calibrated, isWorse ? NEAR_TARGET : ON_TARGET)) return null;
  if (couldBeChance(calibrated, recent, config)) return null;
  const lag = health.held ? " This figure counts held data too, so it lags a hold’s end." : "";
  return {
    kind: "recent",
    remedy: "rewind",
    tone: health.state === "ok" ? "bad" : "warn",
    label: "Off target",
    opening: "Predictions are off target:",
    lead: ` lately they ran ${timesOff(calibrated)}.`,
    detail:
      "Either the predictions or the labels are wrong. If the model has learned wrong labels, " +
      `pin a good version, mend their producer, and rewind.${lag}`,
  };
}

const moved = ({ curve_moved }) =>
  isOutside(curve_moved, STEADY) && {
    kind: "moved",
    remedy: "rewind",
    tone: "warn",
    label: "Curve moved",
    opening: "The curve has moved far:",
    lead: ` predictions are ${ratio(curve_moved)} times what they were within the last hour.`,
    detail: "Expect this in a model’s first hour. If it moved on wrong data, rewind.",
  };

/** A model that has learned bad labels agrees with them, and only the raw scores still differ. */
function shifted({ recent, health, config }, periods) {
  if (!periods.length || !recent?.raw || health.state !== "ok") return null;
  const dayAgo = periods.at(-1).end - DAY;
  const { raw, time } = periods.findLast(({ start }) => start <= dayAgo) ?? periods[0];
  const before = raw.predicted_over_observed;
  if (!before || !isOutside(recent.raw / before, PLAUSIBLE)) return null;
  if (couldBeChance(recent.raw / before, recent, config)) return null;
  return {
    kind: "shifted",
    remedy: "rewind",
    tone: "warn",
    label: "Data changed",
    opening: "The data have changed sharply:",
    lead: ` raw scores ÷ observed went from ${ratio(before)} to ${ratio(recent.raw)}.`,
    detail:
      `The first figure is from ${momentOf(1000 * time)}. A new scorer does this, and so does a ` +
      "broken label feed. If the labels are wrong, mend their producer and rewind.",
  };
}

const pinned = ({ pinned_version: version }) =>
  version && {
    kind: "pinned",
    remedy: "release",
    tone: "warn",
    label: `Pinned to ${count(version)}`,
    opening: `Version ${count(version)} is pinned.`,
    detail:
      "Learning goes on, and the figures follow the newest curve, not the one that is served.",
  };
