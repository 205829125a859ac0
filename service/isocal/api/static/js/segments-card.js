// A model's segments: searched, sorted and paged.

import { addressOf } from "./address.js";
import { h } from "./dom.js";
import { ratio, share } from "./format.js";
import { PagedTable } from "./paged-table.js";
import { TONES } from "./verdict.js";
import { badge, button, card, searchBox } from "./widgets.js";

const byName = new Intl.Collator("en", { numeric: true }).compare;

export class SegmentsCard {
  #table = new PagedTable(8);
  element = card(
    "Segments",
    searchBox("Search segments", this.#find.bind(this)),
    this.#table.element,
  );
  #rows = [];
  #text = "";
  #order = { field: "traffic", sign: -1 };

  show(status, quality, chosen) {
    this.#rows = [...quality.segments].map(([name, comparison]) => ({
      name,
      address: addressOf(status.name, name),
      isChosen: name === chosen,
      traffic: comparison.raw.weight / quality.raw.weight,
      raw: comparison.raw.predicted_over_observed,
      calibrated: comparison.calibrated.predicted_over_observed,
      isHeld: status.health?.segments.includes(name),
      tone: TONES[comparison.verdict.effect],
      gain: comparison.verdict.gain,
    }));
    this.#draw();
  }

  #find(text) {
    this.#text = text;
    this.#table.rewind();
    this.#draw();
  }

  #sortBy(field) {
    const first = field === "name" ? 1 : -1;
    this.#order = { field, sign: field === this.#order.field ? -this.#order.sign : first };
    this.#table.rewind();
    this.#draw();
  }

  #draw() {
    const { field, sign } = this.#order;
    const compare = (a, b) => (field === "name" ? byName(a, b) : a - b);
    const missingLast = (a, b) => (a === null) - (b === null) || sign * compare(a, b);
    const rows = this.#rows
      .filter(({ name }) => name.toLowerCase().includes(this.#text))
      .sort((a, b) => missingLast(a[field], b[field]));
    const column = (title, key, cell, minor = false) => ({
      title: button(title, () => this.#sortBy(key), { class: "plain" }),
      sort: key === field && (sign > 0 ? "ascending" : "descending"),
      numeric: key !== "name",
      minor,
      cell,
    });
    const columns = [
      column("Segment", "name", (row) =>
        h("div.badges", {}, link(row), row.isHeld && badge("warn", "Held")),
      ),
      column("Traffic", "traffic", (row) => share(row.traffic)),
      column("Raw ÷ observed", "raw", (row) => ratio(row.raw), true),
      column("Predicted ÷ observed", "calibrated", (row) => ratio(row.calibrated), true),
      column("Loss saved", "gain", ({ tone, gain }) =>
        gain === null ? "–" : badge(tone, share(gain)),
      ),
    ];
    this.#table.show(columns, rows, "No segments match.");
  }
}

const link = ({ name, address, isChosen }) =>
  h(
    "a.name",
    { href: address, "data-key": address, "aria-current": isChosen && "true" },
    h("bdi", {}, name),
  );
