// Asks for an API key.

import { apiKey } from "./api.js";
import { h } from "./dom.js";
import { notice } from "./widgets.js";

export class KeyPage {
  title = "API key";

  constructor(wasRefused, onKey) {
    // With no name, the field could not reach a URL even if the form were submitted.
    const field = h("input", { type: "password", id: "key", required: true, autofocus: true });
    const onsubmit = (event) => {
      event.preventDefault();
      apiKey.set(field.value.trim());
      onKey();
    };
    this.element = h(
      "form.card.key-form",
      { onsubmit },
      h("h1", {}, "This service needs a key"),
      h(
        "p.soft",
        {},
        "A key with the predict scope shows everything; changes need admin. ",
        "It stays in this tab only.",
      ),
      wasRefused && notice("bad", "That key was not accepted."),
      h("label", { for: "key" }, "API key"),
      field,
      h("button.primary", {}, "Continue"),
    );
  }

  async refresh() {}
}
