// The top of a model's page: the headline, and the figures for all time.

import { h } from "./dom.js";
import { measures } from "./measures.js";
import { card, figure, rawFigure } from "./widgets.js";

export const headline = ({ tone = "quiet", opening, lead, detail }, ...buttons) =>
  h(
    `div.verdict.${tone}`,
    {},
    h("p.lead", {}, opening && h("strong", {}, opening), lead),
    detail && h("p.name", {}, detail),
    h("div.tools", {}, buttons),
  );

export function allTime(config, { raw, calibrated }, note) {
  const one = ({ field, title, format }) =>
    figure(title, format(calibrated[field]), rawFigure(raw[field], format));
  return card("All time", h("span.soft", {}, note), h("dl.figures", {}, measures(config).map(one)));
}
