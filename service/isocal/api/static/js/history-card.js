// Raw against calibrated quality, over event time.

import { fill, h } from "./dom.js";
import { count, day, minute, moment, month, second } from "./format.js";
import { measures } from "./measures.js";
import { Plot } from "./plot.js";
import { linear, logRatio, rangeOf } from "./scales.js";
import { card, tabs } from "./widgets.js";

const DAY = 86_400;

export class HistoryCard {
  #plot = new Plot();
  #tabs = h("div.tabs", { role: "group", "aria-label": "Measure" });
  element = card("Quality over time", this.#tabs, this.#plot.element);
  #field;
  #redraw;

  showText(text) {
    this.#plot.showText(text);
    fill(this.#tabs);
  }

  show(config, periods) {
    if (!periods.length) return this.showText("Nothing has been measured yet.");
    this.#redraw = () => this.show(config, periods);
    this.#field ??= config.label_type === "real" ? "brier" : "predicted_over_observed";
    const choices = measures(config).filter(({ field }) => field in periods[0].raw);
    const measure = choices.find(({ field }) => field === this.#field) ?? choices[0];
    const titles = choices.map(({ field, title }) => [field, title]);
    fill(
      this.#tabs,
      tabs(titles, measure.field, (field) => this.#choose(field)),
    );
    this.#plot.show(pictureOf(periods, measure, config.label_type === "probability"));
  }

  #choose(field) {
    this.#field = field;
    this.#redraw();
  }
}

// Periods are evenly spaced, so that a pause or one absurd timestamp cannot squash the rest.
function pictureOf(periods, { field, title, format, ideal }, isRate) {
  const xs = periods.map((_, index) => index);
  const values = periods.flatMap(({ raw, calibrated }) => [raw[field], calibrated[field]]);
  // An incident's ratio can be 50 or a fiftieth, and must not flatten the rest.
  const scale = ideal && values.every((value) => value === null || value > 0) ? logRatio : linear;
  const line = (kind, name) => {
    const ys = periods.map(({ [kind]: { [field]: y } }) => (y === null ? y : scale.place(y)));
    return { kind, title: name, ys, dots: ys.length < 16 || ys.includes(null) };
  };
  const guide = ideal && { kind: "guide", title: "Ideal", ys: xs.map(() => scale.place(ideal)) };
  const lines = [guide, line("raw", "Raw score"), line("calibrated", "Prediction")].filter((each) =>
    each?.ys.some(Number.isFinite),
  );
  const hasNoClicks = (index) => isRate && periods[index].raw.mean_label === 0;
  const aim = ideal ? `Nearer to ${ideal} is better` : "Lower is better";
  // Room on both sides of the ideal, or noise around it would fill the chart.
  const room = ideal ? [0.8 * ideal, 1.25 * ideal].map(scale.place) : [];
  const describe = (index) => {
    const { start, end, raw, calibrated } = periods[index];
    const figures = `${format(calibrated[field])} calibrated, ${format(raw[field])} raw`;
    const found = ideal && hasNoClicks(index) ? "no clicks" : figures;
    return `${moment(start)} to ${moment(end)}: ${found}, on a weight of ${count(raw.weight)}.`;
  };
  return {
    x: { range: [-0.5, xs.length - 0.5], ticks: (_, gap) => timeTicks(periods, gap), gap: 76 },
    y: {
      range: rangeOf([...lines.flatMap(({ ys }) => ys), ...room], 0.1, [0, 1]),
      ticks: scale.ticks,
    },
    xs,
    lines,
    marks: ideal
      ? xs.filter(hasNoClicks).map((x) => ({ x, y: Infinity, low: Infinity, high: Infinity }))
      : [],
    marksTitle: "No clicks",
    describe,
    caption:
      `${title} for all traffic, held or not, by event time. ${aim}. ` +
      "Thin periods are merged, and idle ones left out.",
  };
}

function timeTicks(periods, gap) {
  const every = Math.ceil(gap);
  const ticks = periods
    .map(({ time }, index) => [index, time])
    .filter(([index]) => index % every === (periods.length > every ? every >> 1 : 0));
  const step = Math.min(...ticks.slice(1).map(([, start], i) => start - ticks[i][1]));
  const format = ticks.length < 2 ? moment : formatFor(step);
  return ticks.map(([index, start]) => [index, format(start)]);
}

function formatFor(step) {
  if (step >= 31 * DAY) return month;
  if (step >= 4 * DAY) return day;
  return (time) => `${(step >= 60 ? minute : second)(time)}\n${day(time)}`;
}
