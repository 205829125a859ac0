// A model's kept versions: compare one, pin it, or rewind to it.

import { fill, h } from "./dom.js";
import { count, momentOf } from "./format.js";
import { PagedTable } from "./paged-table.js";
import { badge, button, card, tabs } from "./widgets.js";

const FILTERS = [
  [false, "All"],
  [true, "Checkpoints"],
];

export class VersionsCard {
  #table = new PagedTable(7);
  #tabs = h("div.tabs", { role: "group", "aria-label": "Versions shown" });
  #keep = button("Make checkpoint", () => this.#actions.checkpoint());
  element = card("Versions", h("div.tools", {}, this.#tabs, this.#keep), this.#table.element);
  #onlyCheckpoints = false;
  #status;
  #actions;
  #onCompare;
  #onFilter;

  constructor(actions, { onCompare, onFilter }) {
    this.#actions = actions;
    this.#onCompare = onCompare;
    this.#onFilter = onFilter;
  }

  showText(text) {
    this.#keep.hidden = true;
    fill(this.#tabs);
    this.#table.show([], [], text);
  }

  showCheckpoints() {
    this.#filter(true);
    this.element.scrollIntoView({ block: "nearest" });
  }

  show(status, { versions, pinned_version: pinned }) {
    if (!versions.length) return this.showText("No version has been published yet.");
    this.#status = status;
    const served = pinned ?? versions[0].version;
    const mark = pinned ? ["warn", "Pinned"] : ["good", "Serving"];
    const name = ({ version, restorable }) =>
      h(
        "div.badges",
        {},
        count(version),
        version === served && badge(...mark),
        restorable && badge("quiet", "Checkpoint"),
      );
    const columns = [
      { title: "Version", cell: name },
      { title: "Published", cell: (row) => momentOf(row.created_at) },
      { title: "Method", minor: true, cell: (row) => row.method },
      { title: "Observations", numeric: true, minor: true, cell: (row) => count(row.observations) },
      {
        title: h("span.unseen", {}, "Actions"),
        cell: (row) => this.#buttons(row, { served, pinned, newest: versions[0].version }),
      },
    ];
    this.#keep.hidden = false;
    fill(
      this.#tabs,
      tabs(FILTERS, this.#onlyCheckpoints, (only) => this.#filter(only)),
    );
    const rows = versions.filter(({ restorable }) => restorable || !this.#onlyCheckpoints);
    this.#table.show(columns, rows, "There is no checkpoint yet.");
  }

  #filter(onlyCheckpoints) {
    this.#onlyCheckpoints = onlyCheckpoints;
    this.#table.rewind();
    this.#onFilter();
  }

  #buttons(row, { served, pinned, newest }) {
    const { version, restorable } = row;
    const action = (text, onclick, verb = text) => {
      const label = `${verb} version ${version}`;
      return button(text, onclick, { "aria-label": label, "data-key": label });
    };
    // Batches that a failing refit cannot fold are taken out by a rewind to the newest version.
    const isPast = version !== newest || Boolean(this.#status.error);
    const rewind = () => this.#actions.rewind(row, this.#status);
    return h(
      "div.row-actions",
      {},
      restorable && isPast && action("Rewind", rewind, "Rewind to"),
      version !== served && action("Compare", () => this.#onCompare(version)),
      version === pinned
        ? action("Release", () => this.#actions.release())
        : action("Pin", () => this.#actions.pin(version)),
    );
  }
}
