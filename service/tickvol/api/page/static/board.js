// The table of instruments. Only the rows in view exist, so its cost hardly grows with their number.

import { $, element, setAttribute, setText } from "./dom.js";
import * as format from "./format.js";

const ROW_PIXELS = 34;
const SPARE_ROWS = 4;
const SPARKLINE_POINTS = 50;
const SORT_MS = 2_000; // Rows that moved with every estimate could not be read, or clicked.
const SVG = "http://www.w3.org/2000/svg";

const alphabetical = new Intl.Collator("en", { numeric: true }).compare;
const KEYS = {
  symbol: (each) => each.symbol,
  status: (each) => each.status,
  price: (each) => each.estimate?.price,
  vol: (each) => each.estimate?.vol,
  steady: (each) => each.estimate?.vol_30d,
  trend: ({ trend }) => (trend[0] ? trend.at(-1) / trend[0] : null),
};

export function showStatus(node, { status, progress, silence }) {
  setAttribute(node, "data-status", status);
  if (status === "warming" && progress != null) setText(node, `warming ${Math.floor(100 * progress)}%`);
  else setText(node, status === "stale" && silence >= 1 ? `stale ${format.span(silence)}` : status);
}

function sparkline(trend) {
  const stride = Math.ceil(trend.length / SPARKLINE_POINTS);
  const values = trend.filter((_, index) => (trend.length - 1 - index) % stride === 0);
  if (values.length < 2) return "";
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const height = Math.max(high - low, high / 10) || 1; // A level that barely moves should look flat.
  const x = (index) => Math.round((1000 * index) / (values.length - 1));
  const y = (value) => Math.round(50 - (100 * (value - (low + high) / 2)) / height);
  return `M${values.map((value, index) => `${x(index)} ${y(value)}`)}`;
}

function newRow(symbol) {
  const picture = document.createElementNS(SVG, "svg");
  picture.setAttribute("viewBox", "0 0 1000 100");
  picture.setAttribute("preserveAspectRatio", "none");
  picture.append(document.createElementNS(SVG, "path"));
  const breakable = symbol.split(/(?<=:)/).flatMap((part) => [part, element("wbr")]);
  const name = element("td", { title: symbol }, element("div", { className: "symbol" }, ...breakable));
  const cells = ["status", "price", "vol", "steady"].map((className) => element("td", { className }));
  const row = element("tr", {}, name, ...cells, element("td", {}, picture));
  row.dataset.symbol = symbol;
  return row;
}

function fillRow(row, instrument, picked) {
  const [, status, price, vol, steady] = row.cells;
  setAttribute(row, "aria-current", picked);
  row.classList.toggle("quiet", instrument.quiet);
  showStatus(status, { status: instrument.status, silence: instrument.silence });
  setText(price, format.price(instrument.estimate?.price, instrument.places));
  setText(vol, format.percent(instrument.estimate?.vol));
  setText(steady, format.percent(instrument.estimate?.vol_30d));
  setAttribute($("path", row), "d", sparkline(instrument.trend));
}

export class Board {
  picked = null;
  #market;
  #onPick;
  #listed = [];
  #listedAt = -Infinity;
  #listedOf = 0;
  #sort = { key: "symbol", sign: 1 };
  #rows = new Map(); // by symbol
  #scroller = $("#scroller");
  #above = element("tr");
  #below = element("tr");

  constructor(market, onPick) {
    this.#market = market;
    this.#onPick = onPick;
    $("#rows").style.setProperty("--row", `${ROW_PIXELS}px`);
    $("#rows").append(this.#above, this.#below);
    $("#rows").addEventListener("click", ({ target }) => {
      const row = target.closest("[data-symbol]");
      if (row) onPick(row.dataset.symbol);
    });
    for (const heading of this.#scroller.querySelectorAll("th")) {
      heading.addEventListener("click", () => this.#sortBy(heading.dataset.sort));
    }
    this.#scroller.addEventListener("scroll", () => this.#placeRows());
    $("#search").addEventListener("input", () => this.#relist());
    $("#board").addEventListener("keydown", (event) => this.#onKey(event));
    addEventListener("keydown", (event) => {
      if (event.key !== "/" || event.target.matches("input")) return;
      event.preventDefault();
      $("#search").select();
    });
  }

  get first() {
    return this.#listed[0];
  }

  draw() {
    const { size } = this.#market.instruments;
    if (size !== this.#listedOf || performance.now() - this.#listedAt > SORT_MS) this.#list();
    this.#placeRows();
    for (const [symbol, row] of this.#rows) this.#fill(symbol, row);
  }

  #sortBy(key) {
    const first = key === "symbol" || key === "status" ? 1 : -1;
    this.#sort = { key, sign: key === this.#sort.key ? -this.#sort.sign : first };
    this.#relist();
  }

  #relist() {
    this.#list();
    this.#scroller.scrollTop = 0;
    this.#placeRows();
  }

  #list() {
    const all = [...this.#market.instruments.values()];
    const wanted = $("#search").value.trim().toLowerCase();
    const { key, sign } = this.#sort;
    const compare = (a, b) => {
      if (a == null || b == null) return (a == null) - (b == null); // Unknown values go last, either way.
      return sign * (typeof a === "string" ? alphabetical(a, b) : a - b);
    };
    // Old figures must not rank among current ones, so rows that are not trading go last.
    const byActivity = (a, b) => (key === "status" ? 0 : a.quiet - b.quiet);
    this.#listed = all
      .filter((each) => each.symbol.toLowerCase().includes(wanted) || each.status === wanted)
      .sort((a, b) => byActivity(a, b) || compare(KEYS[key](a), KEYS[key](b)) || alphabetical(a.symbol, b.symbol))
      .map((each) => each.symbol);
    this.#listedAt = performance.now();
    this.#listedOf = all.length;
    setText($("#matches"), (wanted && `${format.fixed(this.#listed.length)} of `) + format.fixed(all.length));
    for (const heading of this.#scroller.querySelectorAll("th")) {
      heading.ariaSort = heading.dataset.sort !== key ? null : sign > 0 ? "ascending" : "descending";
    }
  }

  #placeRows() {
    const { scrollTop, clientHeight } = this.#scroller;
    const count = Math.min(Math.ceil(clientHeight / ROW_PIXELS) + 2 * SPARE_ROWS, this.#listed.length);
    const wanted = Math.floor(scrollTop / ROW_PIXELS) - SPARE_ROWS;
    const first = Math.max(Math.min(wanted, this.#listed.length - count), 0);
    const symbols = this.#listed.slice(first, first + count);
    for (const [symbol, row] of this.#rows) {
      if (symbols.includes(symbol)) continue;
      row.remove();
      this.#rows.delete(symbol);
    }
    let previous = this.#above;
    for (const symbol of symbols) {
      if (!this.#rows.has(symbol)) this.#fill(symbol, newRow(symbol));
      const row = this.#rows.get(symbol);
      if (previous.nextSibling !== row) previous.after(row);
      previous = row;
    }
    this.#above.style.height = `${first * ROW_PIXELS}px`;
    this.#below.style.height = `${(this.#listed.length - first - count) * ROW_PIXELS}px`;
  }

  #fill(symbol, row) {
    const instrument = this.#market.instruments.get(symbol);
    this.#rows.set(symbol, row);
    if (instrument) fillRow(row, instrument, symbol === this.picked);
  }

  /** The instruments that have a row now. */
  get inView() {
    return [...this.#rows.keys()].flatMap((symbol) => this.#market.instruments.get(symbol) ?? []);
  }

  #onKey(event) {
    const step = { ArrowDown: 1, ArrowUp: -1, Enter: 0 }[event.key];
    if (step === undefined || event.target.matches("button") || !this.#listed.length) return;
    event.preventDefault();
    const wanted = step ? this.#listed.indexOf(this.picked) + step : 0;
    const index = Math.min(Math.max(wanted, 0), this.#listed.length - 1);
    const { scrollTop, clientHeight } = this.#scroller;
    const top = index * ROW_PIXELS;
    this.#scroller.scrollTop = Math.min(Math.max(scrollTop, top + 2 * ROW_PIXELS - clientHeight), top);
    this.#onPick(this.#listed[index]);
  }
}
