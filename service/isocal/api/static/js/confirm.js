// Asks before a change to a model.

import { apiKey } from "./api.js";
import { fill, h } from "./dom.js";
import { button, notice } from "./widgets.js";

// The service does not tell a key's scopes, so this is learned from a refusal.
let keyWithoutAdmin = null;

/**
 * Runs `change` if the reader agrees. If it fails, the dialog stays open and says why. If the tab's
 * key lacks the admin scope, the dialog asks for another, and `change` gets that.
 */
export function confirmChange({ question, consequences, action, change }) {
  const failure = h("div", { role: "alert" });
  const field = h("input", { type: "password", autocomplete: "off" });
  const keyLabel = h("label", {}, "Admin key, for this change only", field);
  const offerKey = () => {
    keyLabel.hidden = !apiKey.get() || apiKey.get() !== keyWithoutAdmin;
    field.required = !keyLabel.hidden;
  };
  const agree = h("button.primary", {}, action);
  const onsubmit = async (event) => {
    event.preventDefault();
    agree.disabled = true;
    try {
      await change(field.value.trim() || undefined);
      dialog.close();
    } catch (error) {
      if (error.status === 403) keyWithoutAdmin = apiKey.get();
      offerKey();
      fill(failure, notice("bad", ...explain(error)));
      agree.disabled = false;
      // Escape can close the dialog while it waits, and a failure must still be seen.
      if (!dialog.open) show();
      field.focus();
    }
  };
  const cancel = button("Cancel", () => dialog.close());
  const dialog = h(
    "dialog.card",
    { "aria-label": question, onclose: () => dialog.remove() },
    h(
      "form",
      { onsubmit },
      h("h2", {}, question),
      consequences.map((text) => text && h("p.soft", {}, text)),
      failure,
      keyLabel,
      h("footer", {}, cancel, agree),
    ),
  );
  const show = () => document.body.appendChild(dialog).showModal();
  offerKey();
  show();
}

function explain({ status, message }) {
  if (status === 401) return ["That key was not accepted."];
  if (status === 403 && apiKey.get()) {
    return ["This needs a key with the admin scope.", "Nothing was changed."];
  }
  if (status === 0 || status >= 500) {
    return ["This may not have taken effect.", sentence(message), " It is safe to try again."];
  }
  return ["That did not work.", sentence(message)];
}

const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
