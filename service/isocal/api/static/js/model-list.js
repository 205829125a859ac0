// The first page: every model, or how to make the first.

import { addressOf } from "./address.js";
import { call, serviceUrl } from "./api.js";
import { fill, h } from "./dom.js";
import { example, firstData } from "./first-data.js";
import { ago, count, momentOf, plural, ratio } from "./format.js";
import { troubles } from "./health.js";
import { ListHistories } from "./list-histories.js";
import { ModelSearch } from "./model-search.js";
import { stateBadges } from "./status.js";
import { badge, pager, placeholder, rawFigure, searchBox, table } from "./widgets.js";

const PAGE = 25;

const COLUMNS = [
  {
    title: "Model",
    cell: ({ name }) => h("a.name", { href: addressOf(name), "data-key": `model ${name}` }, name),
  },
  { title: "State", cell: state },
  {
    title: "Recent predicted ÷ observed",
    numeric: true,
    minor: true,
    cell: ({ recent }) => [
      ratio(recent?.calibrated),
      h("span.bounds", {}, rawFigure(recent?.raw ?? null, ratio)),
    ],
  },
  { title: "Curve moved", numeric: true, minor: true, cell: (model) => ratio(model.curve_moved) },
  { title: "Held", numeric: true, minor: true, cell: (model) => count(model.health?.held || null) },
  { title: "Observations", numeric: true, minor: true, cell: (model) => count(model.observations) },
  { title: "Last refit", numeric: true, minor: true, cell: (model) => ago(model.updated_at) },
];

function state(model) {
  const { health, warnings } = model;
  return [
    h(
      "div.badges",
      {},
      stateBadges(model, troubles(model, model.periods)),
      warnings.length > 0 && badge("quiet", plural(warnings.length, "warning")),
    ),
    health?.since && h("p.caption.name", {}, `Since ${momentOf(health.since)}. ${health.reason}`),
  ];
}

export class ModelList {
  title = "Models";
  #rows = h("div.card.models");
  #list;
  #welcome = welcome();
  #cursors = [""]; // Of each page up to the one shown.
  #nextCursor = null;
  #text = "";
  #search = new ModelSearch();
  #histories = new ListHistories();
  #refreshNow;

  constructor(refreshNow) {
    this.#refreshNow = refreshNow;
    const box = searchBox("Search models", (text) => this.#find(text));
    const heading = h("header.heading", {}, h("h1", {}, "Models"), box);
    this.#list = h("div.stack", { hidden: true }, heading, this.#rows);
    this.element = h("div", {}, this.#list, this.#welcome);
  }

  async refresh(signal) {
    const query = { cursor: this.#cursors.at(-1), limit: PAGE };
    const { models, next_cursor } = await (this.#text
      ? this.#search.page(this.#text, query, signal)
      : call("v1/models", { query, signal }));
    this.#nextCursor = next_cursor;
    this.#list.hidden = !models.length && !this.#text && !query.cursor;
    this.#welcome.hidden = !this.#list.hidden;
    this.#show(models);
    await this.#histories.load(models, signal);
    this.#show(models);
  }

  #show(models) {
    const rows = models.map((model) => ({ ...model, periods: this.#histories.of(model) }));
    fill(
      this.#rows,
      rows.length ? table(COLUMNS, rows) : placeholder("No models match."),
      pager(`Page ${count(this.#cursors.length)}`, {
        hasPrevious: this.#cursors.length > 1,
        hasNext: this.#nextCursor !== null,
        turn: (step) => this.#turn(step),
      }),
    );
  }

  #turn(step) {
    if (step < 0 && this.#cursors.length > 1) this.#cursors.pop();
    if (step > 0 && this.#nextCursor) this.#cursors.push(this.#nextCursor);
    this.#nextCursor = null;
    this.#refreshNow();
  }

  #find(text) {
    if (!text) this.#search = new ModelSearch();
    this.#text = text;
    this.#cursors = [""];
    fill(this.#rows, placeholder("Searching…"));
    this.#refreshNow();
  }
}

function welcome() {
  const lead =
    "Post your scores with what happened. The first batch creates the model, " +
    "and it appears here as soon as it arrives.";
  return h(
    "div.stack.welcome",
    { hidden: true },
    h("header.verdict", {}, h("h1", {}, "No models yet. Send the first data."), h("p", {}, lead)),
    example("Just looking? Simulate an ad stream", `isocal demo --url ${serviceUrl}`),
    firstData("ctr"),
  );
}
