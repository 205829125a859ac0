// Fetches what a model's page shows, and only what has changed.

import { call, modelPath } from "./api.js";
import { VALUES_ON_A_PAGE } from "./fields-card.js";

// The quality and fields reports cost the service time for each segment and each value.
const WAIT_MS = 4000;
const WAIT_PER_SEGMENT_MS = 30;
const WAIT_PER_VALUE_MS = 0.1;

// These concern one report. Any other error concerns the whole page.
const REFUSALS = [403, 404, 409, 422, 500];

/** A report's `value`, or the `error` that the service gave in its place; neither until loaded. */
class Report {
  value = null;
  error = null;
  #path;
  #stamp;

  constructor(path) {
    this.#path = path;
  }

  expire() {
    this.#stamp = null;
  }

  /** Returns whether anything was fetched, which happens only when an argument has changed. */
  async load(state, query, signal) {
    const stamp = JSON.stringify([state, query]);
    if (stamp === this.#stamp) return false;
    try {
      [this.value, this.error] = [query && (await call(this.#path, { query, signal })), null];
    } catch (error) {
      if (!REFUSALS.includes(error.status)) throw error;
      [this.value, this.error] = [null, error];
    }
    this.#stamp = stamp;
    return true;
  }
}

export class ModelReports {
  laterPage = null; // Of one field's values.
  #dueAt = 0;
  #measuredFit = null;

  constructor(name) {
    const report = (route) => new Report(modelPath(name, route));
    this.curve = report("/curve");
    this.otherCurve = report("/curve");
    this.versions = report("/versions");
    this.quality = report("/quality");
    this.fields = report("/fields");
    this.values = report("/fields");
  }

  /** After the reader's own change, nothing waits its turn. A checkpoint leaves the status alone. */
  expire() {
    this.#dueAt = 0;
    this.versions.expire();
  }

  /** The other curve is the version being compared or, beside a segment's, the overall one. */
  async loadCurves(status, { segment, compared }, signal) {
    const state = [...fitOf(status), status.pinned_version];
    const other = compared ? { segment, version: compared } : segment && {};
    await Promise.all([
      this.curve.load(state, { segment }, signal),
      // A version never changes, and can stay on the chart after the service has dropped it.
      this.otherCurve.load(compared ?? state, other, signal),
      this.versions.load(state, {}, signal),
    ]);
  }

  /** The costly reports, which follow the fit at a slower pace. */
  async loadMeasures(status, { field, offset }, signal) {
    const isNew = JSON.stringify(fitOf(status)) !== this.#measuredFit;
    const isDue = isNew && performance.now() >= this.#dueAt;
    const fit = isDue ? JSON.stringify(fitOf(status)) : this.#measuredFit;
    const values = Object.values(status.field_values).reduce((sum, each) => sum + each, 0);
    const limit = VALUES_ON_A_PAGE;

    if ((await this.quality.load(fit, {}, signal)) && this.quality.value) {
      // As a Map, so that a segment can be called "constructor".
      this.quality.value.segments = new Map(Object.entries(this.quality.value.segments));
    }
    await this.fields.load(fit, values ? { limit } : null, signal);
    await this.values.load(fit, values && offset ? { field, offset, limit } : null, signal);
    this.laterPage = this.values.value && { ...this.values.value.fields[0], offset };

    if (!isDue) return;
    const wait = WAIT_MS + WAIT_PER_SEGMENT_MS * status.segments + WAIT_PER_VALUE_MS * values;
    [this.#measuredFit, this.#dueAt] = [fit, performance.now() + wait];
  }
}

const fitOf = ({ version, updated_at, config, error }) => [version, updated_at, config, error];
