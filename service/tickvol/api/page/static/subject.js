// All that is shown of the picked instrument: its history, forecasts and report, and the demo's truth.

import { secondsOf } from "./format.js";
import { Past } from "./past.js";
import { get } from "./service.js";

const FIRST_MESSAGES = 1_200;
const MOST_MESSAGES = 10_000; // The most that one request gives.
const REFRESH_MS = 2_000;
const HORIZONS = ["5s", "1m", "5m", "15m", "1h", "4h", "1d", "1td", "1w", "30d"];
const LONGEST_FROM_MESSAGES = 3_600; // Longer windows, in seconds, are read from the lasting series.
const TRUTH_SECONDS = 7_200;

export class Subject {
  messages = [];
  forecasts = []; // each with its `horizon`
  past = null; // the series, while a long window is shown
  report = null;
  truth = new Map(); // by whole second
  fault = null;
  changed = true;
  #epoch = null;
  #firstSeq = 1; // that the service holds
  #depth = FIRST_MESSAGES;
  #behind = true;
  #reading = false;
  #refreshAt = 0;
  #truthAt = 0;

  constructor(symbol) {
    this.symbol = symbol;
    this.simulated = this.hasTruth = symbol.startsWith("sim:");
  }

  /** Whether the history for the window has yet to arrive. */
  get loading() {
    return this.past ? this.past.loading : this.#epoch === null;
  }

  get #lastSeq() {
    return this.messages.at(-1)?.seq ?? 0;
  }

  /** The feed may skip numbers. What it skips is read from history. */
  take(message) {
    if (message.symbol !== this.symbol) return;
    if (message.type === "reset") {
      this.#startOver(null);
      Object.assign(this, { forecasts: [], report: null });
    }
    if (message.seq === undefined) return;
    if (message.epoch !== this.#epoch || message.seq > this.#lastSeq + 1) this.#behind = true;
    else this.#append([message]);
  }

  /** Starts whichever requests are due, to show `seconds` of history. */
  keepUp(seconds, estimate) {
    const long = seconds > LONGEST_FROM_MESSAGES;
    if (this.past?.seconds !== (long ? seconds : undefined)) {
      this.past = long ? new Past(seconds, (query) => get("series", this.symbol, query)) : null;
      this.changed = true;
    }
    if (this.#reading) return;
    const depth = long ? this.#depth : this.#depthFor(seconds);
    const jobs = [];
    if (estimate && !this.fault && this.past?.due) jobs.push(this.past.read(secondsOf(estimate)));
    // After a fault, history waits for the next refresh to succeed.
    if (estimate && !this.fault && (this.#behind || depth > this.#depth)) jobs.push(this.#readHistory(depth));
    if (Date.now() >= this.#refreshAt) {
      this.#refreshAt = Date.now() + REFRESH_MS;
      jobs.push(this.#readFigures(), this.#readTruth());
    }
    if (!jobs.length) return;
    this.#reading = true;
    Promise.allSettled(jobs).then((results) => {
      this.fault = results.find((each) => each.reason)?.reason.message ?? null;
      this.#reading = false;
      this.changed = true;
    });
  }

  /** How many messages should span `seconds`, going by the pace of those at hand. */
  #depthFor(seconds) {
    const [first, last] = [this.messages[0], this.messages.at(-1)];
    if (!(first?.seq > this.#firstSeq)) return this.#depth;
    const shortBy = seconds / Math.max(secondsOf(last) - secondsOf(first), 0);
    return shortBy > 1 ? Math.min(Math.ceil(1.1 * shortBy * this.#depth), MOST_MESSAGES) : this.#depth;
  }

  #startOver(epoch) {
    this.#epoch = epoch;
    this.messages = [];
    this.past = null;
    this.truth = new Map(); // A demo that has restarted has another path for the same times.
    this.hasTruth = this.simulated;
    this.#truthAt = this.#refreshAt = 0;
    this.changed = true;
  }

  #append(messages) {
    const lastSeq = this.#lastSeq;
    this.messages.push(...messages.filter((each) => each.seq > lastSeq));
    this.messages.splice(0, this.messages.length - MOST_MESSAGES);
    this.changed = true;
  }

  async #readHistory(depth) {
    const after = depth > this.#depth ? 0 : this.#lastSeq;
    this.#behind = false;
    const page = await get("history", this.symbol, { after, last: depth }).catch((error) => {
      this.#behind = true;
      throw error;
    });
    this.#depth = depth;
    this.#firstSeq = page.first_seq;
    if (page.epoch !== this.#epoch) {
      this.#startOver(page.epoch);
      this.#behind ||= after > 0;
      if (after > 0) return; // That place was in the old numbering.
    }
    const arrivedMeanwhile = this.messages;
    if (!after || page.messages[0]?.seq > this.#lastSeq + 1) this.messages = [];
    this.#append(page.messages);
    this.#append(arrivedMeanwhile);
  }

  async #readFigures() {
    this.report = await get("instruments", this.symbol);
    try {
      const read = async (horizon) => ({ ...(await get("forecast", this.symbol, { horizon })), horizon });
      this.forecasts = await Promise.all(HORIZONS.map(read));
    } catch (error) {
      this.forecasts = []; // Old ones would pass for current.
      throw error;
    }
  }

  async #readTruth() {
    if (!this.hasTruth) return;
    const [askedAt, epoch] = [Date.now(), this.#epoch];
    const seconds = Math.min(Math.ceil((askedAt - this.#truthAt) / 1000) + 10, TRUTH_SECONDS);
    const truth = await get("demo/truth", this.symbol, { seconds }).catch((error) => {
      if (error.status !== 404) throw error;
      this.hasTruth = false; // The symbol only looks like one of the demo's.
    });
    if (epoch !== this.#epoch) return;
    truth?.ts_ns.forEach((ns, index) => this.truth.set(Math.round(ns / 1e9), truth.vol[index]));
    this.#truthAt = askedAt;
    for (const second of this.truth.keys()) {
      if (this.truth.size <= 2 * TRUTH_SECONDS) break;
      this.truth.delete(second);
    }
  }
}
