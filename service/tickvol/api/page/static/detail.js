// The panels of the picked instrument.

import { showStatus } from "./board.js";
import { Chart } from "./chart.js";
import { $, choices, element, figure, setChildren, setText } from "./dom.js";
import { EventList } from "./events.js";
import * as format from "./format.js";
import { showReach } from "./past.js";
import { chartViews } from "./views.js";

const SCORED_HORIZONS = 6;
const LISTED = ["1m", "5m", "1h", "1td", "1w", "30d"];
const TERMS = ["1m", "5m", "15m", "1h", "4h", "1d", "1w", "30d"];
const LINES = {
  estimate: "is vol now",
  gaussian: "is a fast filter's own reading",
  particle: "is a filter that simulates many paths",
  true: "is the simulator's",
};

const cell = (text, className = "") => element("td", { className }, text);
const row = (...cells) => element("tr", {}, ...cells.map((each) => (typeof each === "string" ? cell(each) : each)));

function fillTable(panel, rows, none) {
  const empty = row(element("td", { className: "faint", colSpan: 5 }, none));
  setChildren($("tbody", panel), rows.length ? rows : [empty]);
}

function forecastRow({ horizon, vol, q05, q95, value_at_risk: risk, expected_shortfall: shortfall }) {
  const symmetric = format.percent(-q05) === format.percent(q95);
  const likely = symmetric ? `±${format.percent(q95)}` : `${format.move(q05)} to ${format.move(q95)}`;
  const losses = [risk["0.99"], shortfall["0.99"]].map(format.percent);
  return row(horizon, format.percent(vol), likely, ...losses);
}

function scoreRow({ seconds, forecasts, loss_vs_riskmetrics: loss, outside_90: inner, outside_98: outer }) {
  const inside = [inner, outer].map((outside) => format.share(1 - (outside ?? NaN)));
  const versus = cell(format.signed(loss, 3), loss < 0 ? "good" : loss > 0 ? "bad" : "");
  return row(format.span(seconds), format.fixed(forecasts), versus, ...inside);
}

function figures({ estimate, places }, report) {
  const { vol, vol_lo: low, vol_hi: high, vol_30d: steady, usual_vol: usual, price, spread } = estimate ?? {};
  const counts = report ? `${report.late} late, ${report.duplicates} duplicates, ${report.held} held` : "";
  const unknown = (value) => (estimate && value == null ? "needs a day's trading" : format.percent(value));
  return [
    figure("Vol now", format.percent(vol), { className: "lead" }),
    figure("30-day vol", unknown(steady), { className: steady == null ? "" : "lead" }),
    figure("90% band of vol now", format.range(low, high)),
    figure("Usual at this hour", format.percent(usual)),
    figure("Price", format.price(price, places)),
    ...(spread == null ? [] : [figure("Bid-ask spread", format.basisPoints(spread))]),
    figure("Ticks / set aside", `${format.fixed(report?.ticks)} / ${format.fixed(report?.outliers)}`, { title: counts }),
  ];
}

/** Says what each line of the volatility chart is. One that is not named otherwise is a further filter. */
function explanation(layers) {
  const labels = layers.filter((each) => each.read && each.label !== "30-day").map((each) => each.label);
  return labels.reverse().flatMap((label, place) => {
    const meaning = Object.hasOwn(LINES, label) ? LINES[label] : "is a further filter's reading";
    return [element("b", {}, label), ` ${meaning}${place < labels.length - 1 ? "; " : "."}`];
  });
}

/** A column for each horizon, from zero. */
function drawTermStructure(forecasts) {
  const vols = TERMS.map((horizon) => forecasts.find((each) => each.horizon === horizon)?.vol);
  const highest = Math.max(...vols.map((vol) => vol ?? 0));
  const columns = vols.map((vol, place) => {
    const label = element("b", {}, format.fixed(100 * (vol ?? NaN), highest < 0.01 ? 2 : highest < 1 ? 1 : 0));
    const column = element("i", { className: vol == null ? "unknown" : "" }, label);
    column.style.height = `${vol ? (100 * vol) / highest : 0}%`;
    return element("li", {}, element("span", {}, TERMS[place]), column);
  });
  setChildren($("#term ol"), columns);
}

function caution({ status, silence }, { report, fault }) {
  if (status === "stale") return `Stale: no tick for ${format.span(silence)}. These are the last figures known.`;
  if (status === "failed") return `Failed: ${report?.fault ?? "its stored state cannot be used"}.`;
  if (status === "unknown") return "The service has no such instrument. It will show here with its first tick.";
  if (fault) return `Some figures could not be read: ${fault}.`;
  return status === "warming" ? "Warming up: these figures are provisional." : "";
}

export class Detail {
  seconds = Number($("#windows [aria-pressed]").value);
  #outdated = true;
  #price = new Chart($("#price-chart"), ["jump", "outlier"]);
  #vol = new Chart($("#vol-chart"), ["shift"]);
  #events;

  constructor(onChange) {
    this.#events = new EventList(onChange);
    choices($("#windows"), (seconds) => {
      this.seconds = Number(seconds);
      this.outdate();
      onChange();
    });
  }

  outdate() {
    this.#outdated = true;
  }

  draw(market, subject, connected) {
    const instrument = market.instruments.get(subject.symbol) ?? { status: "unknown" };
    const { estimate } = instrument;
    const asOf = estimate && `as of ${format.moment(format.secondsOf(estimate))} UTC`;
    const warning = connected && !market.offline ? caution(instrument, subject) : "";
    setText($("#symbol"), subject.symbol);
    showStatus($("#status"), instrument);
    $("#simulated").hidden = !subject.simulated;
    setText($("#as-of"), [asOf, subject.report?.clock && format.bars(subject.report.clock)].filter(Boolean).join(" · "));
    setText($("#caution"), warning);
    $("#caution").hidden = !warning;
    setChildren($("#figures"), figures(instrument, subject.report));
    this.#events.draw(market, subject);
    if (!subject.changed && !this.#outdated) return;

    subject.changed = this.#outdated = false;
    const views = chartViews(subject, this.seconds, instrument.places ?? 2, Boolean(estimate));
    this.#price.draw(views.price);
    this.#vol.draw(views.vol);
    showReach($("#reach"), views.reach);
    $("#lines").replaceChildren(...explanation(views.vol.layers));
    drawTermStructure(subject.forecasts);
    const forecasts = subject.forecasts.filter((each) => each.variance != null && LISTED.includes(each.horizon));
    const scores = subject.report?.scorecard.slice(-SCORED_HORIZONS) ?? [];
    fillTable($("#forecasts"), forecasts.map(forecastRow), "No forecast yet.");
    fillTable($("#scorecard"), scores.map(scoreRow), "No forecast has been scored yet.");
  }
}
