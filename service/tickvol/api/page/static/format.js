// Numbers as text. A value not known yet is a dash.

const known = (format) => (value, ...rest) => (Number.isFinite(value) ? format(value, ...rest) : "–");

const formats = new Map();

export const fixed = known((value, places = 0) => {
  if (!formats.has(places)) {
    const digits = { minimumFractionDigits: places, maximumFractionDigits: places };
    formats.set(places, new Intl.NumberFormat("en-US", digits));
  }
  return formats.get(places).format(value).replace("-", "−");
});

export const signed = known((value, places) => (value > 0 ? "+" : "") + fixed(value, places));

export const share = known((value) => `${fixed(100 * value, 1)}%`);

/** A percentage with about three significant digits. */
export const percent = known((value) => {
  const size = Math.abs((100 * value).toPrecision(3));
  const places = size ? Math.min(Math.max(2 - Math.floor(Math.log10(size)), 0), 6) : 0;
  return `${fixed(100 * value, places)}%`;
});

export const move = known((value) => (value > 0 ? "+" : "") + percent(value));

export const range = (low, high) => (low == null || high == null ? "–" : `${percent(low).slice(0, -1)} – ${percent(high)}`);

/** The decimal places that a price needs, up to seven significant digits. */
export function placesOf(price) {
  const [digits, exponent] = Number(price.toPrecision(7)).toExponential().split("e");
  return Math.max(digits.replace(".", "").length - 1 - Number(exponent), 0);
}

export const price = known((value, places) =>
  places > 8 || value >= 1e9 ? value.toExponential(4) : fixed(value, places),
);

/** Seconds, rounded in the largest unit that fits. */
export const span = known((seconds) => {
  const units = [[86_400, "d"], [3_600, "h"], [60, "m"], [1, "s"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [0.001, "ms"];
  return `${Math.round(seconds / size)}${unit}`;
});

/** An amount of money: whole units, or three significant digits if it is small. */
export const money = known((value) => fixed(value, value && Math.abs(value) < 100 ? Math.min(placesOf(Math.abs(value.toPrecision(3))), 8) : 0));

export const basisPoints = known((value) => `${Number((1e4 * value).toPrecision(3))} bp`);

/** An instrument's clock, such as `time:5s`, in words. */
export function bars(name) {
  const [kind, size] = name.split(":");
  if (kind === "time") return `one estimate every ${size}`;
  if (kind === "ticks") return `one estimate every ${size} ticks`;
  return kind === "trade" ? "one estimate a trade" : name;
}

export const day = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 10);

export const clock = (seconds) => new Date(1000 * seconds).toISOString().slice(11, 19);

/** UTC, with the date unless that is today's. */
export const moment = (seconds) => (day(seconds) === day(Date.now() / 1000) ? "" : `${day(seconds)} `) + clock(seconds);

export const minute = (seconds) => `${day(seconds)} ${clock(seconds).slice(0, 5)}`;

export const secondsOf = (message) => message.ts_ns / 1e9;
