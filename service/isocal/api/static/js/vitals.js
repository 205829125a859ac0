// The figures that say how a model stands now.

import { h } from "./dom.js";
import { ago, count, duration, plural, ratio, share } from "./format.js";
import { card, figure, rawFigure } from "./widgets.js";

/** `troubles` colour the figures that they rest on. `accept` is a button, or nothing. */
export function vitals(
  { recent, curve_moved, health, delay, config, updated_at },
  troubles,
  accept,
) {
  const toneOf = (...kinds) => troubles.find(({ kind }) => kinds.includes(kind))?.tone;
  const heldNote = health.held
    ? [`with ${plural(Math.round(health.held_clicks), "click")}`, accept]
    : !config.guard && "the guard is off";
  return card(
    "Now",
    h("span.soft", {}, `whole model, refitted ${ago(updated_at)}`),
    h(
      "dl.vitals",
      {},
      figure(
        "Recent predicted ÷ observed",
        ratio(recent.calibrated),
        rawFigure(recent.raw, ratio),
        toneOf("recent", "holding"),
      ),
      figure(
        "Curve moved",
        curve_moved === null ? "–" : `${ratio(curve_moved)}×`,
        "within the last hour",
        toneOf("moved"),
      ),
      figure("Observations held", count(health.held), heldNote, toneOf("holding")),
      delay ? lateClicks(delay, toneOf("waiting")) : figure("Click delay", "–", "no late clicks"),
    ),
  );
}

const lateClicks = ({ median_seconds, p90_seconds, pending_share }, tone) => [
  figure("Median click delay", duration(median_seconds), `90% within ${duration(p90_seconds)}`),
  figure("Clicks still to come", share(pending_share), "of the last hour’s", tone),
];
