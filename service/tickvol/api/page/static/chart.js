// A uPlot chart over time in UTC, with a legend that reads the values under the cursor, and marks for events.

import { $, element, setText } from "./dom.js";
import { markElement, markOf } from "./events.js";
import * as format from "./format.js";
import { colour } from "./theme.js";

const FONT = "11px Inter, system-ui, sans-serif";

function timeLabels(plot, splits, axis, space, step) {
  return splits.map((seconds) => {
    if (seconds % 86_400 === 0) return format.day(seconds);
    if (step < 1) return new Date(1000 * seconds).toISOString().slice(14, 23);
    return format.clock(seconds).slice(0, step < 60 ? 8 : 5);
  });
}

function axis(options) {
  const grid = { stroke: () => colour("rule"), width: 1 };
  return { font: FONT, stroke: () => colour("faint"), grid, ticks: { show: false }, ...options };
}

const stroke = (line) => ({
  stroke: () => colour(line.colour),
  width: line.width,
  dash: line.dashed ? [2 * uPlot.pxRatio, 3 * uPlot.pxRatio] : undefined,
});

/**
 * A layer is a line, {label, colour, width, dashed, values}, or a band, {label, colour, values, lows}.
 * Its optional `read(value, low)` gives its text in the legend. Later layers are drawn over earlier ones.
 */
export class Chart {
  #panel;
  #kinds;
  #plot = null;
  #view = null;
  #readouts = [];
  #shape = "";
  #hidden = new Set();

  constructor(panel, kinds) {
    this.#panel = panel;
    this.#kinds = kinds;
    new ResizeObserver(() => this.#plot?.setSize(this.#size())).observe($(".plot", panel));
  }

  /** `marks` are {event, time, value}; `label(value, step)` writes the axis; `empty` shows until there is a line. */
  draw(view) {
    this.#view = view;
    const shape = view.layers.map((layer) => layer.label).join();
    const data = [view.times, ...view.layers.flatMap((each) => (each.lows ? [each.values, each.lows] : [each.values]))];
    if (shape === this.#shape) this.#plot.setData(data);
    else this.#build(data);
    this.#shape = shape;
    const { dataset } = $(".plot", this.#panel);
    if (view.layers.at(-1).values.filter((value) => value != null).length > 1) delete dataset.empty;
    else dataset.empty = view.empty;
    this.#read();
  }

  #size() {
    const { clientWidth, clientHeight } = $(".plot", this.#panel);
    return { width: Math.max(clientWidth, 200), height: Math.max(clientHeight, 80) };
  }

  #build(data) {
    const [series, bands, keys] = [[{}], [], []];
    for (const layer of this.#view.layers) {
      const indices = layer.lows ? [series.length, series.length + 1] : [series.length];
      const usual = { show: !this.#hidden.has(layer.label), points: { show: false } };
      series.push(...indices.map(() => ({ ...usual, ...stroke(layer.lows ? { ...layer, width: 0 } : layer) })));
      if (layer.lows) bands.push({ series: indices, fill: () => colour(layer.colour) });
      keys.push(this.#key(layer, indices));
    }
    this.#readouts = keys.map((key) => $("b", key));
    const marks = (this.#view.marks ? this.#kinds : []).map((kind) => element("span", {}, markElement({ kind }), kind));
    $(".legend", this.#panel).replaceChildren(element("time"), ...keys.reverse(), ...marks);
    const labels = (plot, splits, index, space, step) => splits.map((value) => this.#view.label(value, step));
    const options = {
      ...this.#size(),
      series,
      bands,
      padding: [6, 0, 0, 12],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false }, sync: { key: "time" } },
      tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
      scales: { y: { range: (plot, low, high) => padded(low, high) } },
      axes: [
        axis({ size: 26, gap: 4, space: 80, values: timeLabels }),
        axis({ side: 1, size: () => 8 + 7 * this.#view.axisCharacters, gap: 6, space: 24, values: labels }),
      ],
      hooks: { draw: [(plot) => this.#annotate(plot)], setCursor: [() => this.#read()] },
    };
    this.#plot?.destroy();
    this.#plot = new uPlot(options, data, $(".plot", this.#panel));
  }

  #key(layer, indices) {
    const swatch = element("i", { className: layer.lows ? "area" : layer.dashed ? "dashed" : "" });
    swatch.style.color = `var(--${layer.colour})`;
    const key = element("button", { type: "button", title: "Show or hide" }, swatch, layer.label, element("b"));
    key.ariaPressed = !this.#hidden.has(layer.label);
    key.addEventListener("click", () => {
      const show = this.#hidden.delete(layer.label);
      if (!show) this.#hidden.add(layer.label);
      key.ariaPressed = show;
      for (const index of indices) this.#plot.setSeries(index, { show });
    });
    return key;
  }

  #read() {
    const { layers, times, now } = this.#view;
    const pointed = this.#plot.cursor.idx;
    setText($(".legend time", this.#panel), times[pointed] ? format.moment(times[pointed]) : "");
    layers.forEach(({ values, lows, read }, place) => {
      const index = pointed ?? values.findLastIndex((value, index) => value != null && times[index] <= now);
      setText(this.#readouts[place], read && values[index] != null ? read(values[index], lows?.[index]) : "");
    });
  }

  #annotate(plot) {
    const { ctx, bbox } = plot;
    const { marks = [], now, times } = this.#view;
    const pixel = uPlot.pxRatio;
    const rule = (time, name) => {
      const x = Math.round(plot.valToPos(time, "x", true)) + 0.5;
      ctx.strokeStyle = colour(name);
      ctx.stroke(new Path2D(`M${x} ${bbox.top}v${bbox.height}`));
    };
    ctx.save();
    ctx.setLineDash([]);
    Object.assign(ctx, { font: `${11 * pixel}px system-ui`, textAlign: "center", textBaseline: "middle", lineWidth: 1 });
    if (times.at(-1) > now) rule(now, "edge");
    for (const { event, time, value } of marks.filter((mark) => this.#kinds.includes(mark.event.kind))) {
      const { glyph, colour: name } = markOf(event);
      const above = plot.valToPos(value, "y", true) - 12 * pixel;
      const y = Math.min(Math.max(above, bbox.top + 4 * pixel), bbox.top + bbox.height - 6 * pixel);
      ctx.fillStyle = colour(name);
      ctx.fillText(glyph, plot.valToPos(time, "x", true), y);
    }
    ctx.restore();
  }
}

function padded(low, high) {
  if (low == null) return [null, null];
  const margin = high - low > high * 1e-9 ? (high - low) / 12 : high / 100 || 0.01;
  return [Math.max(low - margin, 0), high + margin];
}
