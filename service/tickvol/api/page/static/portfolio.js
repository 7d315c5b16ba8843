// The portfolio view: a book's risk now and through time, each position's share, and the correlations.

import { showStatus } from "./board.js";
import { Chart } from "./chart.js";
import { $, choices, element, figure, setChildren, setText } from "./dom.js";
import * as format from "./format.js";
import { HeatMap } from "./heat.js";
import { Past, showReach } from "./past.js";
import { get } from "./service.js";

const REFRESH_MS = 2_000;
const MATRIX_MS = 10_000; // The least time between reads of the matrix, which can take megabytes.
const MOST_NAMED = 20; // in a notice, for each status

const MEANINGS = {
  unknown: "No ticks yet",
  warming: "Still warming up",
  stale: "Stale, so counted at their last known risk",
  failed: "Failed",
  closed: "Market closed",
};

/** All that is read of one portfolio, at one horizon. An empty horizon is its own. */
class Reading {
  risk = null;
  matrix = null;
  past = null;
  fault = null;
  changed = true;
  #busy = false;
  #refreshAt = 0;
  #matrixAt = 0;
  #matrixOf = null;

  constructor(name, horizon) {
    Object.assign(this, { name, horizon });
  }

  keepUp(seconds) {
    if (this.past?.seconds !== seconds) {
      this.past = new Past(seconds, (query) => get("portfolios", this.name, query, "/series"));
      this.#refreshAt = 0;
    }
    if (this.#busy || Date.now() < this.#refreshAt) return;
    this.#busy = true;
    this.#refreshAt = Date.now() + REFRESH_MS;
    this.#read().then(
      () => this.#finish(null),
      (error) => this.#finish(error),
    );
  }

  #finish(fault) {
    Object.assign(this, { fault, changed: true });
    this.#busy = false;
    if (fault?.status === 404) this.risk = this.matrix = this.#matrixOf = this.past = null;
  }

  async #read() {
    const query = this.horizon ? { horizon: this.horizon } : {};
    const [before, risk] = [this.risk, await get("portfolios", this.name, query)];
    Object.assign(this, { risk, changed: true });
    const moved = before?.epoch !== risk.epoch || before?.seq !== risk.seq;
    if (risk.ts_ns !== null && (moved || this.past.due)) await this.past.read(format.secondsOf(risk));
    const version = [risk.epoch, risk.seq, ...Object.keys(risk.positions)].join();
    if (version === this.#matrixOf || Date.now() < this.#matrixAt) return;
    this.matrix = await get("portfolios", this.name, query, "/covariance");
    this.#matrixOf = version;
    this.#matrixAt = Date.now() + MATRIX_MS;
  }
}

function caution({ risk, fault, name }) {
  if (fault?.status === 404) return `The service has no portfolio ${name}.`;
  const notes = fault ? [`These figures could not be refreshed: ${fault.message}.`] : [];
  if (!risk) return notes.join("");
  const loss = risk.value_at_risk["0.99"];
  if (risk.limit && loss > risk.limit) notes.push(`Over its limit by ${format.money(loss - risk.limit)}.`);
  if (loss == null) notes.push("There are no figures until every symbol held has a forecast.");
  for (const [status, members] of Map.groupBy(Object.keys(risk.not_live), (symbol) => risk.not_live[symbol])) {
    const more = members.length > MOST_NAMED ? `, and ${members.length - MOST_NAMED} more in the table` : "";
    const meaning = Object.hasOwn(MEANINGS, status) ? MEANINGS[status] : status;
    notes.push(`${meaning}: ${members.slice(0, MOST_NAMED).join(", ")}${more}.`);
  }
  if (risk.status === "warming" && loss != null) notes.push("These figures are provisional.");
  return notes.join(" ");
}

function figures(risk) {
  if (!risk) return [];
  const values = Object.values(risk.positions).map((each) => each.value);
  const sum = (amounts) => format.money(amounts.reduce((total, amount) => total + amount, 0));
  const loss = risk.value_at_risk["0.99"];
  const used = `${format.share((loss ?? NaN) / risk.limit)} of ${format.money(risk.limit)}`;
  return [
    figure(`VaR 99 over ${risk.horizon}`, format.money(loss), { className: "lead" }),
    figure("ES 99", format.money(risk.expected_shortfall["0.99"])),
    figure("VaR 95", format.money(risk.value_at_risk["0.95"])),
    ...(risk.limit ? [figure("Limit used", used, { className: loss > risk.limit ? "bad" : "" })] : []),
    figure("Gross value", sum(values.map(Math.abs))),
    figure("Net value", sum(values)),
  ];
}

/** Positions with no share come first, since nothing is known of their risk; then the largest shares. */
function ranked(risk) {
  const size = ([, { share }]) => (share == null ? Number.MAX_VALUE : Math.abs(share));
  return Object.entries(risk?.positions ?? {}).sort((a, b) => size(b) - size(a));
}

function shareRows(positions) {
  const shares = positions.map(([, each]) => each.share ?? 0);
  const lowest = Math.min(...shares, 0);
  const width = Math.max(...shares, 0) - lowest || 1;
  return positions.map(([symbol, { value, share, beta, status }]) => {
    const bar = element("i", { className: share < 0 ? "hedge" : "" });
    bar.style.marginLeft = `${(100 * (Math.min(share ?? 0, 0) - lowest)) / width}%`;
    bar.style.width = `${(100 * Math.abs(share ?? 0)) / width}%`;
    const name = element("td", {}, element("a", { className: "symbol", href: `#${encodeURIComponent(symbol)}` }, symbol));
    if (status !== "live") showStatus(name.appendChild(element("span", { className: "status" })), { status });
    const cells = [format.money(value), format.fixed(beta, 2), format.share(share ?? NaN), bar];
    return element("tr", {}, name, ...cells.map((content) => element("td", {}, content)));
  });
}

function riskView(past, limit) {
  const rows = past?.rows ?? [];
  const times = rows.map(format.secondsOf);
  const line = (label, colour, width, value) => ({
    label,
    colour,
    width,
    values: rows.map((row) => value(row) ?? null),
    read: format.money,
  });
  const layers = [
    ...(limit ? [{ ...line("limit now", "bad", 1.2, () => limit), dashed: true }] : []),
    line("VaR 95", "teal", 1, (row) => row.value_at_risk_95),
    line("ES 99", "violet", 1, (row) => row.expected_shortfall_99),
    line("VaR 99", "accent", 1.6, (row) => row.value_at_risk_99),
  ];
  const highest = Math.max(...layers.flatMap((each) => each.values), 0);
  const axisCharacters = Math.max(format.money(highest).length + 1, 6);
  return { times, now: times.at(-1), layers, axisCharacters, label: format.money, empty: "No history to draw yet." };
}

export class PortfolioView {
  listed = [];
  #reading = null;
  #horizon = "";
  #seconds = Number($("#book-windows [aria-pressed]").value);
  #chart = new Chart($("#risk-chart"), []);
  #heat = new HeatMap($("#heat"));

  constructor(onChange, onPick) {
    $("#portfolio").addEventListener("change", ({ target }) => onPick(target.value));
    choices($("#book-horizons"), (horizon) => {
      this.#horizon = horizon;
      onChange();
    });
    choices($("#book-windows"), (seconds) => {
      this.#seconds = Number(seconds);
      onChange();
    });
  }

  get name() {
    return this.#reading?.name;
  }

  async list() {
    this.listed = (await get("portfolios")).portfolios;
  }

  outdate() {
    if (this.#reading) this.#reading.changed = true;
  }

  /** Shows the portfolio of that name, or with none, the one shown before or else the first. */
  draw(wanted, offline) {
    const name = wanted || (this.listed.find((each) => each.name === this.name) ?? this.listed[0])?.name || "";
    if (name !== this.name || this.#horizon !== this.#reading.horizon) this.#reading = new Reading(name, this.#horizon);
    const reading = this.#reading;
    if (name && !offline) reading.keepUp(this.#seconds);
    const { risk } = reading;
    const settings = this.listed.find((each) => each.name === name);
    this.#drawChoices(name, settings?.horizon);
    showStatus($("#book-status"), { status: offline ? "offline" : (risk?.status ?? "unknown") });
    const warning = name ? caution(reading) : "There are no portfolios. PUT /v1/portfolios/NAME makes one.";
    setText($("#book-caution"), warning);
    $("#book-caution").hidden = !warning || offline;
    if (!reading.changed) return;

    reading.changed = false;
    const positions = ranked(risk);
    $("#book-simulated").hidden = !positions.some(([symbol]) => symbol.startsWith("sim:"));
    setText($("#book-as-of"), risk?.ts_ns ? `as of ${format.moment(format.secondsOf(risk))} UTC` : "");
    setChildren($("#book-figures"), figures(risk));
    setText($("#risk-chart h2"), settings ? `Risk over ${settings.horizon}, through time` : "Risk through time");
    this.#chart.draw(riskView(reading.past, settings?.limit));
    showReach($("#book-reach"), reading.past?.reach ?? { text: "" });
    setText($("#ranking"), `${format.fixed(positions.length)} in all, largest first`);
    setChildren($("#shares tbody"), shareRows(positions));
    this.#heat.draw(reading.matrix, positions.map(([symbol]) => symbol));
  }

  #drawChoices(name, ownHorizon) {
    const names = new Set([...this.listed.map((each) => each.name), name]);
    setChildren($("#portfolio"), [...names].map((each) => element("option", {}, each)));
    if ($("#portfolio").value !== name) $("#portfolio").value = name;
    const [own, ...others] = $("#book-horizons").children;
    setText(own, ownHorizon ?? "own");
    for (const button of others) button.hidden = button.value === ownHorizon && button.value !== this.#horizon;
  }
}
