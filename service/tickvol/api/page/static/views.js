// Turns an instrument's messages and forecasts into the columns of its two charts.

import * as format from "./format.js";

const LEAST_ESTIMATES = 30; // A window is widened to hold these, for slow clocks.
const FAN_POINTS = 32;
const FAN_SHARE = 0.15; // of the time shown
const EMPTY = "Too few estimates to draw yet.";
const FILTER_COLOURS = ["teal", "violet", "good", "bad", "faint"];

/** The estimates of the last `seconds`, with an empty row where trades are missing, and the events among them. */
function past(messages, seconds) {
  const estimates = messages.filter((each) => each.type === "estimate");
  const latest = estimates.at(-1);
  if (!latest) return { rows: [], events: [] };
  const earliest = estimates.at(-LEAST_ESTIMATES) ?? estimates[0];
  const from = Math.min(latest.ts_ns - seconds * 1e9, earliest.ts_ns);
  const [rows, events] = [[], []];
  let broken = false;
  for (const message of messages) {
    if (message.ts_ns < from) continue;
    if (message.type === "estimate") {
      if (broken && rows.length) rows.push({ ts_ns: (rows.at(-1).ts_ns + message.ts_ns) / 2 });
      rows.push(message);
      broken = false;
    } else {
      events.push(message);
      broken ||= message.kind === "gap";
    }
  }
  return { rows, events };
}

/** A forecast's field at any horizon up to the longest: between two, it is linear in √time. */
function between(forecasts, field, seconds) {
  const next = Math.max(forecasts.findIndex((each) => each.seconds >= seconds), 0);
  const start = { seconds: 0, [field]: field === "vol" ? forecasts[0].vol : 0 };
  const [a, b] = [forecasts[next - 1] ?? start, forecasts[next]];
  const along = (Math.sqrt(seconds) - Math.sqrt(a.seconds)) / (Math.sqrt(b.seconds) - Math.sqrt(a.seconds));
  return a[field] + along * (b[field] - a[field]);
}

function horizons(forecasts, shownSeconds) {
  if (!forecasts.length || !(shownSeconds > 0)) return [];
  const furthest = Math.min(FAN_SHARE * shownSeconds, forecasts.at(-1).seconds);
  return Array.from({ length: FAN_POINTS }, (_, index) => furthest * ((index + 1) / FAN_POINTS) ** 2);
}

const placesFor = (step) => Math.min(format.placesOf(step || 1), 20);

/** Says so if the messages at hand start later than the window does, though there were earlier ones. */
function shortfall(messages, seconds) {
  const [first, last] = [messages[0], messages.at(-1)];
  if (!(first?.seq > 1) || format.secondsOf(last) - format.secondsOf(first) >= seconds) return { text: "" };
  const start = format.moment(format.secondsOf(first));
  return { text: `Cut: the messages at hand start at ${start} UTC. Choose 1d to see further back.`, short: true };
}

export function chartViews(subject, seconds, places, hasEstimate) {
  const { messages, truth, past: series } = subject;
  const { rows, events } = series ? { rows: series.rows, events: [] } : past(messages, seconds);
  // Over a long window, a fan drawn between horizons would pass over the closures.
  const usable = (each) => !series && each.seconds <= 3_600 && each.variance != null && each.vol != null;
  const forecasts = subject.forecasts.filter(usable);
  const latest = rows.at(-1);
  const known = rows.map(format.secondsOf);
  const now = known.at(-1);
  const ahead = horizons(forecasts, now - known[0]);
  const times = [...known, ...ahead.map((horizon) => now + horizon)];

  const history = (value) => [...rows.map((row) => value(row) ?? null), ...ahead.map(() => null)];
  const future = (start, value) => [...rows.map((row) => (row === latest ? start : null)), ...ahead.map(value)];
  const quantile = (name) =>
    future(latest?.price, (horizon) => latest.price * Math.exp(between(forecasts, name, horizon)));
  const marks = (field) =>
    series ? undefined : events.flatMap((event) => {
      const value = (rows.find((row) => row.seq > event.seq) ?? latest)[field];
      return value == null ? [] : [{ event, value, time: Math.min(format.secondsOf(event), now) }];
    });

  const price = (value) => format.price(value, places);
  const fans = [
    { label: "98% fan", colour: "band", values: quantile("q99"), lows: quantile("q01") },
    { label: "90% fan", colour: "core", values: quantile("q95"), lows: quantile("q05") },
  ];
  const priceLayers = [
    ...(series ? [] : fans),
    { label: "price", colour: "text", width: 1.1, values: history((row) => row.price), read: price },
  ];

  const line = (label, colour, width, value) => ({ label, colour, width, values: history(value), read: format.percent });
  const filters = Object.keys(latest?.filters ?? {}).map((name, index) =>
    line(name, FILTER_COLOURS[index % FILTER_COLOURS.length], 0.8, (row) => row.filters?.[name]?.vol),
  );
  const trueVol = (row) => (row.seq ? truth.get(Math.round(format.secondsOf(row))) : null);
  const outlook = future(null, (horizon) => between(forecasts, "vol", horizon));
  const volLayers = [
    ...(series ? [] : [{ label: "forecast", colour: "accent", width: 1.5, dashed: true, values: outlook }]),
    { label: "90% band", colour: "band", values: history((row) => row.vol_hi), lows: history((row) => row.vol_lo) },
    ...filters.reverse(),
    ...(subject.hasTruth && !series ? [line("true", "amber", 1.2, trueVol)] : []),
    line("30-day", "text", 1.2, (row) => row.vol_30d),
    line("estimate", "accent", series ? 1 : 1.6, (row) => row.vol),
  ];

  const priceLabel = (value, step) => format.fixed(value, placesFor(step));
  const volLabel = (value, step) => `${format.fixed(100 * value, placesFor(100 * step))}%`;
  const axisCharacters = Math.max(format.fixed(latest?.price, Math.min(places, 20)).length + 1, 6);
  const shared = { times, now, axisCharacters, empty: subject.loading && hasEstimate ? "Loading…" : EMPTY };
  return {
    reach: series?.reach ?? shortfall(messages, seconds),
    price: { ...shared, layers: priceLayers, marks: marks("price"), label: priceLabel },
    vol: { ...shared, layers: volLayers, marks: marks("vol_hi"), label: volLabel },
  };
}
