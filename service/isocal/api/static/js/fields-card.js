// A model's fields by importance, and the values of one that the raw scores get most wrong.

import { fill, h } from "./dom.js";
import { count, duration, plural, ratio } from "./format.js";
import { badge, card, pager, placeholder, table } from "./widgets.js";

export const VALUES_ON_A_PAGE = 8;

// The route's name for the segments, which its report calls null.
const keyOf = ({ name }) => name ?? "";

export class FieldsCard {
  #ranking = h("ol.ranking.holds-still", { "aria-label": "Fields, the most important first" });
  #values = h("div");
  element = card("Fields", null, h("div.fields", {}, this.#ranking, this.#values));
  #onChoose;
  #turn; // The pager's buttons can outlive the call that made them.

  /** `onChoose` gets a field's key and the offset of a page of its values. */
  constructor(onChoose) {
    this.#onChoose = onChoose;
  }

  showText(text) {
    fill(this.#ranking);
    fill(this.#values, placeholder(text));
  }

  /** `fields` have their first pages. `page` is a later one, with its `offset`, or null. */
  show(fields, chosenKey, page, health) {
    if (!fields.length) return this.showText("No field has been learned yet.");
    const chosen = fields.find((field) => keyOf(field) === chosenKey) ?? fields[0];
    const entry = (field) => this.#entry(field, field === chosen, fields[0].importance);
    fill(this.#ranking, fields.map(entry));

    const hasPage = page?.values?.length && page.name === chosen.name;
    const { values, value_count: all, offset = 0 } = hasPage ? page : chosen;
    this.#turn = (step) => this.#onChoose(keyOf(chosen), offset + step * VALUES_ON_A_PAGE);
    fill(
      this.#values,
      table(columnsOf(chosen, health), values),
      pager(`${count(offset + 1)}–${count(offset + values.length)} of ${count(all)}`, {
        hasPrevious: offset > 0,
        hasNext: offset + values.length < all,
        turn: (step) => this.#turn(step),
      }),
      h("p.caption", {}, CAPTION),
    );
  }

  #entry(field, isChosen, greatest) {
    const attributes = {
      "aria-pressed": `${isChosen}`,
      "data-key": `field ${keyOf(field)}`,
      onclick: () => this.#onChoose(keyOf(field), 0),
    };
    const size = `typically ${ratio(Math.exp(field.importance))}×`;
    return h(
      "li",
      {},
      h(
        "button",
        attributes,
        field.name === null ? h("em.name", {}, "Segments") : h("bdi.name", {}, field.name),
        h("span.soft", {}, `${plural(field.value_count, "value")}, ${size}`),
        placed("span.bar", { to: field.importance / greatest || 0 }),
      ),
    );
  }
}

const CAPTION =
  "The costliest values come first. The effect is what a value does to the odds now, with the " +
  "other fields allowed for. Observed ÷ raw is for all time. The 95% intervals hold for all of a " +
  "field’s values at once, and a grey effect may be chance.";

const DELAY = {
  title: "Median delay",
  numeric: true,
  minor: true,
  cell: ({ delay }) =>
    delay && [
      duration(delay.median_seconds),
      " ",
      h("span.bounds", {}, `90% in ${duration(delay.p90_seconds)}`),
    ],
};

function columnsOf({ name, values: worst }, health) {
  const isHeld = ({ value }) =>
    name === null
      ? health?.segments.includes(value)
      : health?.values?.some((held) => held.field === name && held.value === value);
  const named = (row) =>
    h("div.badges", {}, h("bdi.name", {}, row.value), isHeld(row) && badge("warn", "Held"));
  // From the first page, so that every page has the same scale.
  const reach = 1.25 * Math.max(0.4, ...worst.map(({ effect }) => Math.abs(Math.log(effect))));
  const across = (factor) => Math.min(Math.max(0.5 + Math.log(factor) / reach / 2, 0), 1);
  const picture = ({ effect, lower, upper }) =>
    placed(`span.interval${lower > 1 || upper < 1 ? ".sure" : ""}`, {
      from: across(lower),
      at: across(effect),
      to: across(upper),
    });
  return [
    { title: name === null ? "Segment" : "Value", cell: named },
    { title: "Weight", numeric: true, minor: true, cell: (row) => count(row.weight) },
    { title: "Clicks", numeric: true, minor: true, cell: (row) => count(row.clicks) },
    {
      title: "Observed ÷ raw",
      numeric: true,
      minor: true,
      cell: (row) =>
        estimate(row.observed_over_raw, row.observed_over_raw_lower, row.observed_over_raw_upper),
    },
    ...(worst.some(({ delay }) => delay) ? [DELAY] : []),
    { title: "Effect", numeric: true, cell: (row) => estimate(row.effect, row.lower, row.upper) },
    { title: h("span.unseen", {}, "The effect, drawn"), cell: picture },
  ];
}

const estimate = (value, lower, upper) => [
  ratio(value),
  value !== null && [" ", h("span.bounds", {}, `${ratio(lower)} to ${ratio(upper)}`)],
];

/** An element whose CSS variables are shares of its width. The page's policy bars style markup. */
function placed(selector, shares) {
  const element = h(selector, { "aria-hidden": "true" });
  for (const [name, share] of Object.entries(shares)) {
    element.style.setProperty(`--${name}`, `${(100 * share).toFixed(1)}%`);
  }
  return element;
}
