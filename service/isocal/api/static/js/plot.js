// A chart, drawn by uPlot, with its legend and a line that reads out what is under the pointer.

import { clamp } from "./curve.js";
import { fill, h } from "./dom.js";
import { placeholder } from "./widgets.js";

const FONT = "12px Inter, system-ui, sans-serif";
const LABEL_SPACE = 12; // Pixels between neighbouring labels.
const RIGHT_PADDING = 16;

// A kind's colour is the CSS variable of its name.
const STYLES = {
  calibrated: { width: 2.5 },
  raw: { width: 2 },
  other: { width: 2, dash: [2, 4], cap: "round" },
  guide: { width: 1, dash: [5, 5] },
};

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export class Plot {
  #area = h("div.plot.holds-still");
  #legend = h("ul.legend");
  #readout = h("figcaption");
  element = h("figure", {}, this.#legend, this.#area, this.#readout);
  #picture;
  #chart;

  constructor() {
    new ResizeObserver(() => this.#draw()).observe(this.#area);
    // The area's colour eases between light and dark, and then the canvas must follow.
    this.#area.addEventListener("transitionend", () => this.#draw());
  }

  /**
   * Everything in a picture is a place along an axis.
   *   x, y: {range, ticks(range, gap)}, and x has the least `gap` between its labels, in pixels
   *   xs, lines: [{kind, title, ys, dots}], drawn in order
   *   marks: [{x, y, low, high}], and their marksTitle
   *   describe(index), for the pointer; caption, for when it is elsewhere
   */
  show(picture) {
    this.#picture = picture;
    const entries = picture.lines.toReversed().filter((line) => line.title);
    if (picture.marks?.length) {
      const kind = picture.marks.some(({ y }) => Number.isFinite(y)) ? "mark" : "hollow";
      entries.splice(1, 0, { kind, title: picture.marksTitle });
    }
    fill(
      this.#legend,
      entries.map(({ kind, title }) => h(`li.key-${kind}`, {}, title)),
    );
    fill(this.#readout, picture.caption);
    this.#draw();
  }

  showText(text) {
    this.#picture = null;
    this.#draw();
    fill(this.#legend);
    fill(this.#readout);
    fill(this.#area, placeholder(text));
  }

  #draw() {
    this.#chart?.destroy();
    this.#chart = null;
    const { clientWidth: width, clientHeight: height } = this.#area;
    if (!this.#picture || !width) return;

    const { x, y, xs, lines, marks = [], describe, caption } = this.#picture;
    const yTicks = ticks(y, height - 48, 30);
    const yWidth = 14 + Math.max(20, widest(yTicks));
    const xTicks = ticksAcross(x, width, yWidth);
    const read = ({ cursor }) =>
      fill(this.#readout, cursor.idx == null ? caption : describe(cursor.idx));
    const options = {
      width,
      height,
      padding: [8, RIGHT_PADDING, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false, setScale: false }, points: { size: 7 } },
      scales: { x: { time: false, range: x.range }, y: { range: y.range } },
      axes: [axis(xTicks, 40), axis(yTicks, yWidth)],
      series: [{}, ...lines.map(series)],
      hooks: { draw: [(chart) => drawMarks(chart, marks, x.range, y.range)], setCursor: [read] },
    };
    fill(this.#area);
    this.#chart = new uPlot(options, [xs, ...lines.map((line) => line.ys)], this.#area);
    Object.assign(this.#chart.root, { role: "img", ariaLabel: caption });
  }
}

const ticks = ({ range, ticks }, pixels, gap) =>
  ticks(range, ((range[1] - range[0]) * gap) / pixels);

const ruler = document.createElement("canvas").getContext("2d");

function widest(labelled) {
  ruler.font = FONT;
  const lines = labelled.flatMap(([, label]) => label.split("\n"));
  return Math.ceil(Math.max(0, ...lines.map((line) => ruler.measureText(line).width)));
}

/** Ticks far enough apart for their own labels, less any that the chart's edge would cut. */
function ticksAcross(x, width, left) {
  const pixels = width - left - RIGHT_PADDING;
  let [gap, labelled] = [0, []];
  while (gap < Math.max(x.gap, widest(labelled) + LABEL_SPACE)) {
    gap = Math.max(x.gap, widest(labelled) + LABEL_SPACE);
    labelled = ticks(x, pixels, gap);
  }
  const [low, high] = x.range;
  return labelled.filter((tick) => {
    const middle = left + (pixels * (tick[0] - low)) / (high - low);
    return Math.min(middle, width - middle) >= widest([tick]) / 2;
  });
}

const axis = (labelled, size) => ({
  size,
  font: FONT,
  stroke: colour("soft"),
  grid: { stroke: colour("grid"), width: 1 },
  ticks: { show: false },
  gap: 8,
  splits: () => labelled.map(([place]) => place),
  values: () => labelled.map(([, label]) => label),
});

const series = ({ kind, dots }) => ({
  ...STYLES[kind],
  stroke: colour(kind),
  pxAlign: false,
  points: { show: Boolean(dots), size: 6, fill: colour(kind) },
});

/** A mark that is off the axis, as 0% is, sits hollow at the edge. */
function drawMarks(chart, marks, xRange, yRange) {
  const { ctx } = chart;
  const across = (place) => chart.valToPos(clamp(place, ...xRange), "x", true);
  const up = (place) => chart.valToPos(clamp(place, ...yRange), "y", true);
  ctx.save();
  ctx.setLineDash([]);
  ctx.strokeStyle = colour("ink");
  ctx.lineWidth = 1.25 * devicePixelRatio;
  for (const { x, y, low, high } of marks) {
    ctx.beginPath();
    ctx.moveTo(across(x), up(low));
    ctx.lineTo(across(x), up(high));
    for (const end of [low, high].filter((place) => place === clamp(place, ...yRange))) {
      ctx.moveTo(across(x) - 3.5 * devicePixelRatio, up(end));
      ctx.lineTo(across(x) + 3.5 * devicePixelRatio, up(end));
    }
    ctx.stroke();
    ctx.beginPath();
    ctx.arc(across(x), up(y), 2.25 * devicePixelRatio, 0, 2 * Math.PI);
    ctx.fillStyle = colour(Number.isFinite(y) ? "ink" : "card");
    ctx.fill();
    ctx.stroke();
  }
  ctx.restore();
}
