// The histories of listed models whose status cannot tell whether their data have changed sharply.

import { call, modelPath } from "./api.js";
import { needsHistory } from "./health.js";
import { periodsOf } from "./periods.js";

// A report is costly, and is read here only for how things stood a day ago.
const FRESH_MS = 300_000;

export class ListHistories {
  #kept = new Map();

  of(model) {
    return this.#kept.get(model.name)?.periods;
  }

  async load(models, signal) {
    for (const model of models.filter(needsHistory)) {
      if (performance.now() - this.#kept.get(model.name)?.at < FRESH_MS) continue;
      let periods = [];
      try {
        periods = periodsOf(model, await call(modelPath(model.name, "/quality"), { signal }));
      } catch (error) {
        // A refusal, as for a key without the predict scope, must not take the list down.
        if (!error.status) throw error;
      }
      this.#kept.set(model.name, { periods, at: performance.now() });
    }
  }
}
