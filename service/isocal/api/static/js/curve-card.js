// The curve that is being served, over what was observed.

import { clamp, logit, predict } from "./curve.js";
import { fill, h } from "./dom.js";
import { count, labelFormat } from "./format.js";
import { Plot } from "./plot.js";
import { linear, logOdds, rangeOf } from "./scales.js";
import { card, table } from "./widgets.js";

const SAMPLES = 400;
const NEAR_SAMPLES = 6;
const CLICK_RATES = [logit(0.001), logit(0.3)];

export class CurveCard {
  #plot = new Plot();
  #version = h("span.soft.version-shown");
  #tools = h("div.tools");
  #points = h("div");
  #details = h("details", { hidden: true }, h("summary", {}, "Show as a table"), this.#points);
  element = card("Curve", [this.#version, this.#tools], this.#plot.element, this.#details);

  showText(text) {
    this.#plot.showText(text);
    this.#details.hidden = true;
    fill(this.#version);
    this.showTools();
  }

  showTools(...tools) {
    fill(this.#tools, tools);
  }

  /** `points` are the raw scores' reliability. `other` is a curve with a `title`, or null. */
  show(config, curve, points, other) {
    const { xScale, yScale, toScore, rawPredicts } = scalesOf(config);
    const at = (chosen, x) => predict(chosen, toScore(xScale.value(x)));
    const marks = points.map((point) => markOf(point, xScale, yScale));
    const anyRange = xScale === logOdds ? CLICK_RATES : rangeOf([curve.x[0], curve.x.at(-1)], 0);
    const xRange = rangeOf(
      marks.map((mark) => mark.x),
      0.15,
      anyRange,
    );
    const step = (xRange[1] - xRange[0]) / SAMPLES;
    const xs = Array.from({ length: SAMPLES + 1 }, (_, i) => xRange[0] + i * step);

    const curves = [other, curve].filter(Boolean);
    const anchors = marks.length ? marks.map((mark) => mark.x) : xRange;
    const heights = [
      marks.flatMap(({ y, low, high }) => [y > -Infinity && low, y < Infinity && high]),
      curves.flatMap((each) => anchors.map((x) => yScale.place(at(each, x)))),
      rawPredicts ? anchors : [],
    ];
    const yRange = rangeOf(heights.flat(), marks.length ? 0.1 : 0, CLICK_RATES);
    // A prediction of exactly 0 or 1 has no place on a log axis, so it runs along the edge.
    const onAxis = (y) => (Number.isFinite(y) ? y : clamp(y, ...yRange));
    const trace = (each) => xs.map((x) => onAxis(yScale.place(at(each, x))));

    const observed = config.label_type === "probability" ? "Observed rate" : "Observed mean";
    const label = labelFormat(config);
    const interval = ({ lower, upper }) => `${label(lower)} to ${label(upper)}`;
    const describe = (index) => {
      const distance = (point) => Math.abs(xScale.place(point.predicted) - xs[index]) / step;
      const [point] = points.toSorted((a, b) => distance(a) - distance(b));
      const isNear = point && distance(point) <= NEAR_SAMPLES;
      const x = isNear ? xScale.place(point.predicted) : xs[index];
      const seen = isNear ? ` Observed ${label(point.observed)} (${interval(point)}).` : "";
      return `Score ${xScale.format(xScale.value(x))} predicts ${label(at(curve, x))}.${seen}`;
    };

    this.#plot.show({
      x: { range: xRange, ticks: xScale.ticks, gap: xScale === logOdds ? 44 : 64 },
      y: { range: yRange, ticks: yScale.ticks },
      xs,
      lines: [
        rawPredicts && { kind: "raw", title: "Raw score", ys: xs },
        other && { kind: "other", title: other.title, ys: trace(other) },
        { kind: "calibrated", title: "Prediction", ys: trace(curve) },
      ].filter(Boolean),
      marks,
      marksTitle: `${observed}, 95% interval`,
      describe,
      caption: captionOf(config, rawPredicts, points),
    });
    fill(this.#version, curve.version ? `version ${count(curve.version)}` : "before any data");
    this.#details.hidden = !points.length;
    const columns = [
      { title: "Score", cell: (point) => xScale.format(point.predicted) },
      { title: "Prediction", cell: (point) => label(predict(curve, toScore(point.predicted))) },
      { title: "Observed", cell: (point) => label(point.observed) },
      { title: "95% interval", minor: true, cell: interval },
    ];
    fill(
      this.#points,
      table(
        columns.map((column) => ({ ...column, numeric: true })),
        points,
      ),
    );
  }
}

/** The quality report gives logit scores as probabilities, where the labels are probabilities. */
function scalesOf({ score_type, label_type }) {
  const rawPredicts = score_type !== "real" && label_type === "probability";
  return {
    xScale: rawPredicts || score_type === "probability" ? logOdds : linear,
    yScale: label_type === "probability" ? logOdds : linear,
    toScore: rawPredicts && score_type === "logit" ? logit : (value) => value,
    rawPredicts,
  };
}

const markOf = ({ predicted, observed, lower, upper }, xScale, yScale) => ({
  x: xScale.place(predicted),
  y: yScale.place(observed),
  low: yScale.place(lower),
  high: yScale.place(upper),
});

function captionOf({ score_type }, rawPredicts, points) {
  const score = rawPredicts && score_type === "logit" ? "the score’s probability" : "score";
  const axes = `Prediction against ${score}${rawPredicts ? ", on log-odds axes" : ""}.`;
  const lag = "The points pool all data so far, so after a drift the curve can leave them behind.";
  return points.length ? `${axes} ${lag}` : axes;
}
