// A window of an instrument's or a portfolio's lasting series, and what to say of how it differs from the request.

import { setText } from "./dom.js";
import * as format from "./format.js";

const STEPS = [60, 600, 3_600]; // seconds between rows, of which the shortest that gives few enough is used
const MOST_ROWS = 1_500;
const REFRESH_MS = 20_000;
const LEAST_CLOSURE_SECONDS = 1_800;
const CLOSURE_IN_USUAL_WAITS = 4;

/** Drops the rows that only repeat an older estimate, and puts an empty row in each closure, to break the line. */
function traded(rows) {
  const kept = rows.filter((row) => row.bars !== 0);
  const waits = kept.map((row, index) => (index ? format.secondsOf(row) - format.secondsOf(kept[index - 1]) : 0));
  const usual = waits.toSorted((a, b) => a - b)[waits.length >> 1];
  const closure = Math.max(LEAST_CLOSURE_SECONDS, CLOSURE_IN_USUAL_WAITS * usual);
  return kept.flatMap((row, index) =>
    waits[index] > Math.max(closure, 1.5 * row.seconds) ? [{ ts_ns: row.ts_ns - 0.5e9 * waits[index] }, row] : [row],
  );
}

function reachOf(series, from, step) {
  const notes = [];
  const first = series.rows[0];
  if (series.cut_before_ns) {
    notes.push(`Cut: nothing before ${format.minute(series.cut_before_ns / 1e9)} UTC is kept.`);
  } else if (first && format.secondsOf(first) > from + 2 * Math.max(step, first.seconds)) {
    notes.push(`History starts at ${format.minute(format.secondsOf(first))} UTC.`);
  }
  if (series.coarse_until_ns) {
    notes.push(`Coarsened to one every ${series.coarse_every} up to ${format.minute(series.coarse_until_ns / 1e9)} UTC.`);
  }
  if (series.next_from_ns) notes.push(`Cut: nothing from ${format.minute(series.next_from_ns / 1e9)} UTC is shown.`);
  return { text: [`One reading every ${series.every}.`, ...notes].join(" "), short: notes.length > 0 };
}

export function showReach(node, { text, short = false }) {
  setText(node, text);
  node.hidden = !text;
  node.classList.toggle("short", short);
}

export class Past {
  rows = [];
  reach = { text: "" };
  loading = true;
  #ask;
  #readAt = -Infinity;

  /** `ask(query)` requests the series. */
  constructor(seconds, ask) {
    this.seconds = seconds;
    this.#ask = ask;
  }

  get due() {
    return performance.now() - this.#readAt > REFRESH_MS;
  }

  /** Reads the window that ends at `latest`, in seconds. That is the feed's time, which may be long past. */
  async read(latest) {
    const step = STEPS.find((each) => this.seconds / each <= MOST_ROWS) ?? STEPS.at(-1);
    const from = Math.max(latest - this.seconds, 1);
    const series = await this.#ask({ from: new Date(1000 * from).toISOString(), every: format.span(step) });
    Object.assign(this, { rows: traded(series.rows), reach: reachOf(series, from, step), loading: false });
    this.#readAt = performance.now();
  }
}
