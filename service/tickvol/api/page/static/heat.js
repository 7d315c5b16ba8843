// A correlation matrix as a heat map, ordered so that symbols that move together are neighbours.

import { $, setText } from "./dom.js";
import * as format from "./format.js";
import { colour } from "./theme.js";

const MOST_SYMBOLS = 120;
// In pixels. The smallest cell still fits a label, so a large matrix scrolls.
const [LEAST_CELL, MOST_CELL, NUMBERED_CELL] = [10, 64, 32];
const MOST_LABEL_SHARE = 0.3; // of the panel's width
const DEEPEST = 0.75; // the opacity of a correlation of ±1, at which its number can still be read

/** Average-linkage clustering. It gives the places in the order of the tree's leaves. */
function clustered(places, correlation) {
  const groups = places.map((place) => [place]);
  const likeness = places.map((a) => places.map((b) => correlation[a][b] ?? -2));
  for (let left = groups.length; left > 1; left--) {
    let [best, first, second] = [-Infinity, 0, 0];
    for (let a = 0; a < groups.length; a++) {
      for (let b = a + 1; groups[a].length && b < groups.length; b++) {
        if (groups[b].length && likeness[a][b] > best) [best, first, second] = [likeness[a][b], a, b];
      }
    }
    const weight = groups[first].length / (groups[first].length + groups[second].length);
    likeness.forEach((row, other) => {
      row[first] = likeness[first][other] = weight * row[first] + (1 - weight) * row[second];
    });
    groups[first].push(...groups[second].splice(0));
  }
  return groups.flat();
}

/** Shortens a label in its middle, since symbols often differ only at one end. */
function fitted(context, label, width) {
  const characters = [...label];
  let text = label;
  for (let kept = characters.length >> 1; kept > 0 && context.measureText(text).width > width; kept--) {
    text = `${characters.slice(0, kept - 1).join("")}…${characters.slice(-kept).join("")}`;
  }
  return text;
}

export class HeatMap {
  #panel;
  #canvas;
  #matrix = null;
  #order = []; // places in the matrix
  #margin = 0;
  #cell = 0;

  constructor(panel) {
    this.#panel = panel;
    this.#canvas = $("canvas", panel);
    new ResizeObserver(() => requestAnimationFrame(() => this.#paint())).observe(panel);
    for (const type of ["pointermove", "pointerdown"]) this.#canvas.addEventListener(type, (event) => this.#point(event));
  }

  /** `ranking` has the symbols, those that matter most first. */
  draw(matrix, ranking) {
    if (matrix !== this.#matrix) {
      this.#matrix = matrix;
      const chosen = new Set(ranking.slice(0, MOST_SYMBOLS));
      const places = matrix?.symbols.flatMap((symbol, place) => (chosen.has(symbol) ? [place] : [])) ?? [];
      this.#order = clustered(places, matrix?.correlation);
      setText($("output", this.#panel), "");
      setText($(".note", this.#panel), matrix ? this.#summary() : "");
    }
    this.#paint();
  }

  #pair(a, b) {
    const { symbols, correlation } = this.#matrix;
    return `${symbols[a]} and ${symbols[b]}: ${correlation[a][b] == null ? "not known yet" : format.signed(correlation[a][b], 2)}`;
  }

  #summary() {
    const { symbols, correlation, horizon } = this.#matrix;
    const pairs = this.#order
      .flatMap((a) => this.#order.filter((b) => a < b && correlation[a][b] != null).map((b) => [a, b]))
      .sort(([a, b], [c, d]) => correlation[c][d] - correlation[a][b]);
    const blank = this.#order.some((a) => correlation[a][a] == null);
    return [
      `Of returns over ${horizon}. Point at a cell to read it.`,
      symbols.length > MOST_SYMBOLS && `Only the ${MOST_SYMBOLS} largest shares of ${symbols.length} are drawn.`,
      pairs.length > 1 && `The highest is ${this.#pair(...pairs[0])}. The lowest is ${this.#pair(...pairs.at(-1))}.`,
      blank && "A grey cell is not known yet.",
    ].filter(Boolean).join(" ");
  }

  #point({ offsetX, offsetY }) {
    const [a, b] = [offsetY, offsetX].map((offset) => this.#order[Math.floor((offset - this.#margin) / this.#cell)]);
    setText($("output", this.#panel), a === undefined || b === undefined ? "" : this.#pair(a, b));
  }

  #paint() {
    const [canvas, order] = [this.#canvas, this.#order];
    canvas.hidden = !order.length;
    const room = this.#panel.clientWidth - 24;
    if (!order.length || room <= 0) return;
    const { symbols, correlation } = this.#matrix;
    const context = canvas.getContext("2d");
    const font = `${order.length > 30 ? 9 : 11}px Inter, system-ui, sans-serif`;
    context.font = font;
    const labels = order.map((place) => fitted(context, symbols[place], MOST_LABEL_SHARE * room));
    const margin = (this.#margin = Math.ceil(Math.max(...labels.map((text) => context.measureText(text).width))) + 6);
    const cell = (this.#cell = Math.min(Math.max(Math.floor((room - margin) / order.length), LEAST_CELL), MOST_CELL));
    const size = margin + cell * order.length;
    canvas.width = canvas.height = Math.round(size * devicePixelRatio);
    canvas.style.width = canvas.style.height = `${size}px`;
    context.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(context, { font, textBaseline: "middle" });
    order.forEach((a, row) => {
      const y = margin + row * cell;
      order.forEach((b, column) => {
        const [x, value] = [margin + column * cell, correlation[a][b]];
        context.globalAlpha = value == null ? 1 : DEEPEST * Math.abs(value);
        context.fillStyle = colour(value == null ? "edge" : value < 0 ? "amber" : "accent");
        context.fillRect(x, y, cell - 1, cell - 1);
        Object.assign(context, { globalAlpha: 1, fillStyle: colour("text"), textAlign: "center" });
        if (cell >= NUMBERED_CELL) context.fillText(format.fixed(value, 2), x + cell / 2, y + cell / 2);
      });
      context.textAlign = "right";
      context.fillText(labels[row], margin - 5, y + cell / 2);
      context.save();
      context.rotate(-Math.PI / 2);
      context.textAlign = "left";
      context.fillText(labels[row], 5 - margin, y + cell / 2);
      context.restore();
    });
  }
}
