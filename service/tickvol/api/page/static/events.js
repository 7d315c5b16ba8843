// How each kind of event looks and reads.

import { $, choices, element, setChildren } from "./dom.js";
import * as format from "./format.js";

const MOST_LISTED = 60;

const MARKS = {
  outlier: { glyph: "✕", colour: "amber" },
  jump: { glyph: "◆", colour: "bad" },
  late: { glyph: "◀", colour: "amber" },
  shift: { glyph: "▲", colour: "violet" },
};

export function markOf({ kind, direction }) {
  const mark = Object.hasOwn(MARKS, kind) ? MARKS[kind] : { glyph: "●", colour: "faint" };
  return direction === "down" ? { ...mark, glyph: "▼" } : mark;
}

export function markElement(event) {
  const { glyph, colour } = markOf(event);
  const node = element("span", { className: "mark", ariaHidden: "true" }, glyph);
  node.style.color = `var(--${colour})`;
  return node;
}

function evidence(event) {
  const size = `${format.move(event.log_return)}, ${format.fixed(Math.abs(event.sigmas ?? NaN))}σ`;
  const prints = event.prints > 1 ? `${event.prints} prints` : "Print";
  switch (event.kind) {
    case "outlier":
      if (event.cause === "time") return `${prints} with a bad time set aside`;
      return `${event.cause === "return" ? "Return" : prints} set aside: ${size}`;
    case "jump":
      return `Price moved ${size}`;
    case "shift":
      if (event.vol_after == null) return `Volatility shifted ${event.direction}`;
      return `Volatility ${event.direction} from ${format.percent(event.vol_before)} to ${format.percent(event.vol_after)}`;
    case "gap":
      return `${event.missing ? format.fixed(event.missing) : "Some"} trades missing over ${format.span(event.seconds)}`;
    case "late":
      return `${format.fixed(event.prints)} late, by up to ${format.span(event.seconds)}: ${event.remedy}`;
    case "clock":
      return `Now ${format.bars(event.clock)}; it was ${format.bars(event.previous_clock ?? "unset")}`;
    default:
      return "";
  }
}

export class EventList {
  #all = false;

  constructor(onChange) {
    choices($("#event-scope"), (scope) => {
      this.#all = scope === "all";
      onChange();
    });
  }

  draw(market, subject) {
    const events = this.#all ? market.events : subject.messages.filter((each) => each.type === "event");
    const items = events.slice(-MOST_LISTED).reverse().map((event) =>
      element(
        "li",
        {},
        element("time", {}, format.moment(format.secondsOf(event))),
        this.#all ? element("span", { className: "symbol" }, event.symbol) : "",
        element("span", { className: "kind" }, markElement(event), event.kind),
        element("span", {}, evidence(event)),
      ),
    );
    const none = this.#all ? "None since this page opened." : "None in the history loaded.";
    setChildren($("#events ol"), items.length ? items : [element("li", { className: "faint" }, none)]);
  }
}
