// One model's page.

import { Actions } from "./actions.js";
import { addressOf } from "./address.js";
import { call, modelPath } from "./api.js";
import { CurveCard } from "./curve-card.js";
import { fill, h } from "./dom.js";
import { FieldsCard } from "./fields-card.js";
import { firstData } from "./first-data.js";
import { count, plural } from "./format.js";
import { troubles } from "./health.js";
import { HistoryCard } from "./history-card.js";
import { ModelReports } from "./model-reports.js";
import { periodsOf } from "./periods.js";
import { SegmentsCard } from "./segments-card.js";
import { solverCard, stateBadges } from "./status.js";
import { allTime, headline } from "./summary.js";
import { verdict } from "./verdict.js";
import { VersionsCard } from "./versions-card.js";
import { vitals } from "./vitals.js";
import { badge, button, notice } from "./widgets.js";

export class ModelPage {
  #top = h("div.stack");
  #figures = h("div.pair");
  #firstData = h("div");
  #curve = new CurveCard();
  #history = new HistoryCard();
  #charts = h("div.pair", {}, this.#curve.element, this.#history.element);
  #fields = new FieldsCard((field, offset) => this.#change({ field, offset }));
  #segments = new SegmentsCard();
  #versions;
  #solver = h("div");
  #body;
  #actions;
  #reports;
  #refreshNow;
  #status; // Buttons can outlive the status that they were made from, so they read this one.
  #choice = { segment: null, compared: null, field: null, offset: 0 };
  #remedies = {
    accept: () => this.#acceptButton("Accept held data"),
    release: () => button("Release", () => this.#actions.release()),
    rewind: () => button("Show checkpoints", () => this.#versions.showCheckpoints()),
  };

  constructor(name, refreshNow) {
    this.name = this.title = name;
    this.#reports = new ModelReports(name);
    this.#refreshNow = refreshNow;
    const reload = () => {
      this.#reports.expire();
      refreshNow();
    };
    this.#actions = new Actions(name, reload);
    const onCompare = (version) => this.#compare(version);
    this.#versions = new VersionsCard(this.#actions, { onCompare, onFilter: reload });
    this.#body = h(
      "div.stack",
      { hidden: true },
      [this.#figures, this.#firstData, this.#charts, this.#fields.element, this.#segments.element],
      h("div.pair.uneven", {}, this.#versions.element, this.#solver),
    );
    this.element = h("div", {}, this.#actions.element, h("div.stack", {}, this.#top, this.#body));
  }

  choose(segment) {
    this.#choice.segment = segment;
  }

  async refresh(signal) {
    let status;
    try {
      status = await call(modelPath(this.name), { signal });
    } catch (error) {
      if (![404, 422].includes(error.status)) throw error;
      const detail = h("a", { href: "#" }, "See all models");
      return this.#showOnly(this.#heading(), headline({ lead: "There is no such model.", detail }));
    }
    this.#status = status;
    if (!status.config)
      return this.#showOnly(
        this.#heading(),
        troubles(status).map((each) => headline(each)),
      );

    // Health comes first: in an incident, the other reports may be slow or refused.
    this.#showTop(status);
    await this.#reports.loadCurves(status, this.#choice, signal);
    this.#show(status); // With many segments, the quality report can take seconds.
    await this.#reports.loadMeasures(status, this.#choice, signal);
    this.#show(status);
  }

  #change(choice) {
    Object.assign(this.#choice, choice);
    this.#refreshNow();
  }

  #compare(version) {
    this.#curve.element.scrollIntoView({ block: "nearest" });
    this.#change({ compared: version });
  }

  #showOnly(...top) {
    fill(this.#top, top);
    this.#body.hidden = true;
  }

  get #comparison() {
    const [{ segment }, { value }] = [this.#choice, this.#reports.quality];
    return segment ? value?.segments.get(segment) : value;
  }

  #periods(status) {
    const { value } = this.#reports.quality;
    return value ? periodsOf(status, value) : [];
  }

  #showTop(status) {
    const found = troubles(status, this.#periods(status));
    const [first, ...others] = found;
    const remedy = (trouble) =>
      trouble === found.find((each) => each.remedy === trouble.remedy) &&
      this.#remedies[trouble.remedy]?.();
    const asNotice = (trouble) =>
      notice(trouble.tone, trouble.opening, trouble.lead, " ", trouble.detail, remedy(trouble));
    fill(
      this.#top,
      this.#heading(status, found),
      first ? headline(first, remedy(first)) : this.#verdict(status),
      others.map(asNotice),
      status.warnings.map((warning) => notice("warn", "Warning:", warning)),
    );

    const comparison = this.#comparison;
    const canAccept = status.health?.held > 0 && status.health.state !== "holding";
    const note = status.health?.held
      ? "held data left out"
      : "each batch judged before it was learned";
    this.#figures.hidden = !status.version || !status.health;
    fill(
      this.#figures,
      !this.#figures.hidden && vitals(status, found, canAccept && this.#acceptButton("Accept")),
      comparison?.calibrated.weight > 0 && allTime(status.config, comparison, note),
    );
  }

  #acceptButton(text) {
    const { segment } = this.#choice;
    const { state, segments } = this.#status.health;
    // A segment's page cannot accept a hold that is another's, or the whole model's.
    if (segment && state === "holding" && !segments.includes(segment)) {
      return h("a", { href: addressOf(this.name), "data-key": "hold" }, "See the whole model");
    }
    const accept = () => this.#actions.accept(this.#status, this.#choice.segment);
    return button(text, accept, { "aria-label": "Accept held data" });
  }

  #show(status) {
    const { segment, field } = this.#choice;
    const { quality, versions, fields, laterPage } = this.#reports;

    this.#showTop(status);
    this.#body.hidden = false;
    this.#firstData.hidden = !isEmpty(status);
    fill(this.#firstData, isEmpty(status) && firstData(this.name));

    this.#charts.hidden = isEmpty(status) || quality.error?.status === 403;
    this.#showCurve(status.config, this.#comparison);
    if (quality.value) this.#history.show(status.config, this.#periods(status));
    else this.#history.showText(whyMissing(quality));

    this.#fields.element.hidden = !Object.keys(status.field_values).length;
    if (fields.value) this.#fields.show(fields.value.fields, field, laterPage, status.health);
    else this.#fields.showText(whyMissing(fields));

    this.#segments.element.hidden = !quality.value?.segments.size;
    if (quality.value) this.#segments.show(status, quality.value, segment);

    if (versions.value) this.#versions.show(status, versions.value);
    else this.#versions.showText(whyMissing(versions));
    fill(this.#solver, solverCard(status));
  }

  #heading(status, found) {
    const { segment } = this.#choice;
    const model = h("a", { href: addressOf(this.name), "data-key": "model" }, this.name);
    const title = segment ? [model, h("span.soft", {}, " / "), h("bdi", {}, segment)] : this.name;
    const sizes = status && [
      plural(status.observations, "observation") + (segment ? " in the whole model" : ""),
      status.segments && plural(status.segments, "segment"),
    ];
    return h(
      "header.heading",
      {},
      h("h1.name", {}, title),
      status && [
        stateBadges(status, found),
        h("span.soft.sizes", {}, sizes.filter(Boolean).join(" · ")),
        segment &&
          this.#comparison &&
          button("Delete segment", () => this.#actions.deleteSegment(this.#choice.segment)),
      ],
    );
  }

  #verdict(status) {
    if (isEmpty(status)) return waiting(this.#reports.curve);
    const { value, error } = this.#reports.quality;
    if (this.#comparison) return headline(verdict(this.#comparison));
    if (value) return headline({ lead: "Nothing has been measured in this segment yet." });
    if (!error) return headline({ lead: "Measuring…" });
    if (error.status !== 403)
      return headline({ lead: "Quality is unknown.", detail: error.message });
    return headline({
      lead: "This key cannot read curves or quality.",
      detail: "That needs the predict scope. Choose “Forget key” to enter another.",
    });
  }

  #showCurve(config, comparison) {
    const { curve, otherCurve } = this.#reports;
    const { compared } = this.#choice;
    if (!curve.value) return this.#curve.showText(whyMissing(curve));
    const title = compared ? `Version ${count(compared)}` : "All traffic";
    const other = otherCurve.value && { ...otherCurve.value, title };
    this.#curve.show(config, curve.value, comparison?.raw.reliability ?? [], other);
    this.#curve.showTools(
      compared && button("Stop comparing", () => this.#compare(null)),
      compared && otherCurve.error && badge("bad", `${title} is no longer kept`),
    );
  }
}

const isEmpty = ({ observations, version }) => !observations && !version;

function waiting(curve) {
  const detail =
    curve.error?.status === 409
      ? "Its scores have no probability of their own, so it cannot predict until then."
      : "Until then, it predicts from each score’s own probability.";
  return headline({ lead: "This model is waiting for its first observations.", detail });
}

function whyMissing({ error }) {
  if (!error) return "Loading…";
  return error.status === 403 ? "This needs a key with the predict scope." : error.message;
}
