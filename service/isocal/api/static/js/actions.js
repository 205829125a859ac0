// The changes that a reader can make to a model. Each asks first, and says what came of it.

import { ApiError, call, modelPath } from "./api.js";
import { confirmChange } from "./confirm.js";
import { fill, h } from "./dom.js";
import { count, momentOf, plural } from "./format.js";
import { button, notice } from "./widgets.js";

export class Actions {
  element = h("div.outcome", { role: "status" });
  #name;
  #onChange;

  constructor(name, onChange) {
    this.#name = name;
    this.#onChange = onChange;
  }

  pin(version) {
    this.#ask({
      question: `Pin version ${count(version)}?`,
      consequences: ["The model will predict with it until you release it. Learning goes on."],
      action: "Pin",
      request: ["PUT", "/pin", { body: { version } }],
    });
  }

  release() {
    this.#ask({
      question: "Release the pin?",
      consequences: ["The model will predict with its newest version again."],
      action: "Release",
      request: ["DELETE", "/pin"],
    });
  }

  /** With a `segment`, other holds stay. */
  accept({ health, pinned_version }, segment) {
    const isHolding = health.state === "holding";
    const whose = segment ? ` of the segment “${segment}”` : "";
    this.#ask({
      question: isHolding
        ? `Accept the held data${whose}?`
        : `Accept what earlier holds${whose} left aside?`,
      consequences: [
        isHolding ? health.reason : `In all, holds left ${plural(health.held, "observation")}.`,
        segment && "Only this segment’s own hold is accepted. Any other stays.",
        "Accept only if these data are real. The model will learn from them, and " +
          (pinned_version ? "predictions follow once the pin is released." : "bids will follow."),
        "A checkpoint is made first, so that you can undo this.",
      ],
      action: "Accept",
      before: (send) => this.#keepBeforeAccepting(health, send),
      request: ["POST", "/held/accept", segment ? { body: { segment } } : {}],
      outcome: ({ version }, kept) => [
        `The held data${whose} were accepted.`,
        `They are in version ${count(version)}.`,
        kept && this.#undoButton(kept.version),
      ],
    });
  }

  checkpoint() {
    this.#ask({
      question: "Make a checkpoint?",
      consequences: [
        "The model’s whole state is kept for up to 30 days, so that you can rewind to it. " +
          "Predictions do not change.",
      ],
      action: "Make checkpoint",
      request: ["POST", "/checkpoints"],
      outcome: ({ version }) => [`Version ${count(version)} is now a checkpoint.`],
    });
  }

  /** `kept` is a row of the versions. */
  rewind(kept, { observations, pinned_version }) {
    const later = observations - kept.observations;
    const lost = later > 0 ? `, about ${plural(later, "observation")},` : "";
    this.#rewind(kept.version, [
      `The model and its config return to how they were on ${momentOf(kept.created_at)}. ` +
        `All later batches${lost} are taken out, the good ones too, and can be sent again.`,
      pinned_version && `The pin on version ${count(pinned_version)} is released.`,
      "The present state is kept, so you can undo this.",
    ]);
  }

  deleteSegment(segment) {
    this.#ask({
      question: `Delete the segment “${segment}”?`,
      consequences: [
        "It will get the overall curve, in which its rows still count. " +
          "If more of its data come, it starts afresh.",
      ],
      action: "Delete",
      request: ["DELETE", "/segments", { query: { segment } }],
      outcome: () => [`The segment “${segment}” was deleted.`],
    });
  }

  #rewind(version, consequences) {
    this.#ask({
      question: `Rewind to version ${count(version)}?`,
      consequences,
      action: "Rewind",
      request: ["POST", "/rewind", { body: { version } }],
      outcome: (done) => [
        `Rewound to version ${count(done.restored_version)}.`,
        `It is served as version ${count(done.version)}. `,
        done.released_pin ? "The pin was released. " : null,
        done.discarded_batches ? `Waiting batches discarded: ${done.discarded_batches}. ` : null,
        this.#undoButton(done.undo_version),
      ],
    });
  }

  #undoButton(version) {
    const consequence =
      "The model returns to how it was just before that change. " +
      "Batches that have come since are taken out, and can be sent again.";
    // The version is in the key because `fill` keeps an equal button, with its old listener.
    return button("Undo", () => this.#rewind(version, [consequence]), {
      "data-key": `undo ${version}`,
    });
  }

  /** With no hold, the route accepts all earlier ones, so the reader must have seen this one. */
  async #keepBeforeAccepting(shown, send) {
    const { health } = await call(modelPath(this.#name));
    const holdOf = ({ state, since, segments, values, held }) =>
      JSON.stringify(state === "holding" ? [since, segments, values] : held);
    if (!health || holdOf(health) !== holdOf(shown)) {
      throw new ApiError(409, "The hold has ended or changed. Cancel, and look again.");
    }
    return send("POST", "/checkpoints", { query: { brief: true } }).catch((error) => {
      if (error.code !== "checkpoint_budget") throw error;
    });
  }

  #ask({ request, before, outcome, ...words }) {
    // One key for all of a dialog's attempts, so that a retry cannot act twice.
    const once = crypto.getRandomValues(new Uint32Array(4)).join("-");
    const change = async (key) => {
      const send = (method, route, options) =>
        call(modelPath(this.#name, route), { method, key, once, ...options });
      const earlier = await before?.(send);
      const answer = await send(...request);
      const dismiss = button("Dismiss", () => fill(this.element));
      fill(this.element, outcome && notice("info", ...outcome(answer, earlier), dismiss));
      this.#onChange();
    };
    confirmChange({ ...words, change });
  }
}
