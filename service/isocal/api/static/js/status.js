// What a model's status says: its state, its solver and its config.

import { h } from "./dom.js";
import { ago, count, duration } from "./format.js";
import { badge, card } from "./widgets.js";

/** A badge for each trouble or, with none, for how the model stands. */
export function stateBadges({ version, pending_batches }, troubles) {
  if (troubles.length) return troubles.map(({ tone, label }) => badge(tone, label));
  return [
    version ? badge("good", "Serving") : badge("quiet", pending_batches ? "Fitting" : "No data"),
  ];
}

export function solverCard({ solver, config, ...status }) {
  const facts = [
    ["Algorithm", solver?.algorithm],
    ["Start", solver && (solver.warm_started ? "warm" : "cold")],
    ["Iterations", solver && count(solver.iterations)],
    ["Time", solver && duration(solver.seconds)],
    ["Last refit", ago(status.updated_at)],
    ["Batches waiting", count(status.pending_batches)],
    ["Cells", `${count(status.cells)}, ${config.binning} binning`],
    ["Method", `${config.method}, ${config.increasing ? "increasing" : "decreasing"}`],
    ["Score, label", `${config.score_type}, ${config.label_type}`],
    ["Half-life", config.half_life ? duration(config.half_life) : "none"],
    ["Guard", config.guard ? "on" : "off"],
  ];
  const fact = ([term, value]) => h("div", {}, h("dt", {}, term), h("dd", {}, value ?? "–"));
  return card("Solver", null, h("dl.facts", {}, facts.map(fact)));
}
