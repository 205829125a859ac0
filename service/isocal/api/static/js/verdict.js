// The quality report's verdict, in words.

import { share, timesOff } from "./format.js";

export const TONES = { helps: "good", hurts: "bad", unclear: "quiet", early: "quiet" };

const OPENINGS = {
  helps: "Calibration is helping:",
  hurts: "Calibration is not helping:",
  unclear: "Calibration makes no clear difference yet:",
};
const LOSSES = { log_loss: "log loss", brier: "squared error" };
const BASELINES = { raw: "the raw scores", average: "the average alone" };

/** The headline of a model, or a segment, that has no trouble. */
export function verdict(quality) {
  const { effect, gain, loss, baseline } = quality.verdict;
  if (effect === "early") {
    const detail = "Each batch is judged by the curve from before it, so this needs more batches.";
    return { lead: "It is too early to tell whether calibration helps.", detail };
  }
  const change = `${share(Math.abs(gain))} ${gain > 0 ? "lower" : "higher"}`;
  const [raw, calibrated] = [quality.raw, quality.calibrated].map(bias);
  const biases = raw && calibrated ? `Raw scores ran ${raw}; predictions ran ${calibrated}. ` : "";
  return {
    tone: TONES[effect],
    opening: OPENINGS[effect],
    lead: ` ${LOSSES[loss]} is ${change} than with ${BASELINES[baseline]}.`,
    detail: `${biases}All of this is measured on data that the curve had not yet seen.`,
  };
}

// A ratio of totals means little for real labels, which can sum to nothing.
const bias = ({ predicted_over_observed: ratio, log_loss }) =>
  ratio > 0 && log_loss !== null && timesOff(ratio);
