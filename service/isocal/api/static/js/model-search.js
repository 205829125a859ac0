// Finding models by any part of the name. The service lists but does not search, so this reads
// only as far as a page of matches needs, and remembers what it has read for a short while.

import { call } from "./api.js";

const BATCH = 250;
const FRESH_MS = 15_000; // The rows show health, which must not grow old.

export class ModelSearch {
  #models = [];
  #cursor = "";
  #begunAt = performance.now();

  /** A page like the list route's, of the names that contain `text`. */
  async page(text, { cursor, limit }, signal) {
    if (performance.now() - this.#begunAt > FRESH_MS) {
      [this.#models, this.#cursor, this.#begunAt] = [[], "", performance.now()];
    }
    const isMatch = ({ name }) => name > cursor && name.toLowerCase().includes(text);
    const matches = this.#models.filter(isMatch);
    while (matches.length <= limit && this.#cursor !== null) {
      const query = { cursor: this.#cursor, limit: BATCH };
      const { models, next_cursor } = await call("v1/models", { query, signal });
      this.#models.push(...models);
      this.#cursor = next_cursor;
      matches.push(...models.filter(isMatch));
    }
    const next_cursor = matches.length > limit ? matches[limit - 1].name : null;
    return { models: matches.slice(0, limit), next_cursor };
  }
}
