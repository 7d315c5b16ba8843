// What is known of every instrument, from the feed and from the list of instruments.

import { placesOf } from "./format.js";
import { get } from "./service.js";

const TREND_POINTS = 200;
const MOST_EVENTS = 100;
const MOST_TREND_REQUESTS = 3;

class Instrument {
  reported = "warming"; // the status that the service last gave
  progress = null;
  estimate = null;
  places = 0; // of its prices
  tradedAt = null; // by this machine's clock
  toldAt = -Infinity; // when the feed last spoke of it
  trend = [];
  trendAsked = false;
  #market;

  constructor(symbol, market) {
    this.symbol = symbol;
    this.#market = market;
  }

  get status() {
    return this.#market.offline ? "offline" : this.reported;
  }

  note(estimate) {
    this.places = Math.max(this.places, placesOf(estimate.price));
    if (estimate.vol != null && this.trend.push(estimate.vol) > TREND_POINTS) this.trend.shift();
  }

  get quiet() {
    return this.status !== "live" && this.status !== "warming";
  }

  get silence() {
    return this.tradedAt === null ? null : (Date.now() - this.tradedAt) / 1000;
  }
}

export class Market {
  instruments = new Map();
  events = [];
  offline = false; // whether the page is cut off from the service, or the service from its store
  #trendRequests = 0;

  #instrument(symbol) {
    if (!this.instruments.has(symbol)) this.instruments.set(symbol, new Instrument(symbol, this));
    return this.instruments.get(symbol);
  }

  take(message) {
    if (message.type === "reset") {
      this.instruments.delete(message.symbol);
    } else if (message.type === "event") {
      if (this.events.push(message) > MOST_EVENTS) this.events.shift();
    } else if (message.type === "status" || message.type === "estimate") {
      const instrument = this.#instrument(message.symbol);
      instrument.reported = message.status;
      instrument.toldAt = performance.now();
      if (message.type === "status") return;
      if (instrument.estimate?.epoch !== message.epoch) {
        Object.assign(instrument, { trend: [], trendAsked: false, places: 0 });
      }
      Object.assign(instrument, { estimate: message, progress: message.progress }).note(message);
    }
  }

  /** Finds what the feed does not tell: ages, deletions, and instruments with no estimate yet. */
  async refresh() {
    const askedAt = performance.now();
    const { instruments } = await get("instruments");
    for (const { symbol, status, progress, age_seconds: age } of instruments) {
      const instrument = this.#instrument(symbol);
      instrument.tradedAt = age === null ? null : Date.now() - 1000 * age;
      if (instrument.toldAt < askedAt) Object.assign(instrument, { reported: status, progress });
    }
    const listed = new Set(instruments.map((each) => each.symbol));
    for (const [symbol, instrument] of this.instruments) {
      if (!listed.has(symbol) && instrument.toldAt < askedAt) this.instruments.delete(symbol);
    }
  }

  /** After a reconnection, each trend has a hole in it. */
  distrustTrends() {
    for (const instrument of this.instruments.values()) instrument.trendAsked = false;
  }

  /** Fills a trend from history. Called for the rows in view, so thousands of others cost nothing. */
  async fillTrend(instrument) {
    if (instrument.trendAsked || !instrument.estimate || this.#trendRequests >= MOST_TREND_REQUESTS) return;
    instrument.trendAsked = true;
    this.#trendRequests++;
    const page = await get("history", instrument.symbol, { last: TREND_POINTS }).catch(() => null);
    this.#trendRequests--;
    if (page?.epoch !== instrument.estimate.epoch) return;
    instrument.trend = [];
    for (const message of page.messages) if (message.type === "estimate") instrument.note(message);
  }
}
