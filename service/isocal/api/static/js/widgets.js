// The pieces that pages share.

import { h } from "./dom.js";

export const card = (title, tools, ...body) =>
  h("section.card", { "aria-label": title }, h("header", {}, h("h2", {}, title), tools), body);

export const notice = (tone, lead, ...rest) =>
  h(`p.notice.${tone}`, {}, h("strong", {}, lead), " ", rest);

export const badge = (tone, text) => h(`span.badge.${tone}`, {}, text);

export const figure = (title, value, note, tone) =>
  h(
    "div",
    { class: tone ?? false },
    h("dt", {}, title),
    h("dd.value", {}, value),
    note && h("dd.soft", {}, note),
  );

export const rawFigure = (value, format) =>
  value !== null && ["raw ", h("span.raw", {}, format(value))];

export const placeholder = (text) => h("p.placeholder", {}, text);

export const button = (text, onclick, attributes = {}) =>
  h("button", { type: "button", "data-key": text, onclick, ...attributes }, text);

/** Buttons of which one is pressed. `choices` are pairs of a value and its title. */
export const tabs = (choices, chosen, choose) =>
  choices.map(([value, title]) =>
    button(title, () => choose(value), { "aria-pressed": `${value === chosen}` }),
  );

export function searchBox(label, onchange) {
  const oninput = (event) => onchange(event.target.value.trim().toLowerCase());
  return h("input", { type: "search", placeholder: label, "aria-label": label, oninput });
}

/** Columns have a `title`, a `cell(row)`, and may be `numeric`, or `minor`: hidden when narrow. */
export function table(columns, rows) {
  const kind = ({ numeric, minor }) => `${numeric ? ".numeric" : ""}${minor ? ".minor" : ""}`;
  const heading = (column) =>
    h(`th${kind(column)}`, { scope: "col", "aria-sort": column.sort ?? false }, column.title);
  const line = (row) =>
    h(
      "tr",
      {},
      columns.map((column) => h(`td${kind(column)}`, {}, column.cell(row))),
    );
  return h(
    "table.holds-still",
    {},
    h("thead", {}, h("tr", {}, columns.map(heading))),
    h("tbody", {}, rows.map(line)),
  );
}

/** `turn` gets -1 or 1. Nothing is shown when there is only one page. */
export function pager(text, { hasPrevious, hasNext, turn }) {
  if (!hasPrevious && !hasNext) return null;
  return h(
    "footer.pager",
    {},
    h("span", {}, text),
    button("Previous", () => turn(-1), { disabled: !hasPrevious }),
    button("Next", () => turn(1), { disabled: !hasNext }),
  );
}
