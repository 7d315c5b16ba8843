// The live page: joins the feed to the panels, and says plainly when what they show is not current.

import { Board } from "./board.js";
import { Detail } from "./detail.js";
import { $, element, setChildren, setText } from "./dom.js";
import * as format from "./format.js";
import { Market } from "./market.js";
import { PortfolioView } from "./portfolio.js";
import { base, sleep, socketBase, stayConnected, token } from "./service.js";
import { Subject } from "./subject.js";
import { followTheme } from "./theme.js";

const DRAW_MS = 250;
const NOTABLE_LAG_SECONDS = 5;
const CROWD = 10; // instruments, past which the table takes room from the events
const PORTFOLIO_MARK = "portfolio,"; // It starts a portfolio's address. No symbol has a comma.

const market = new Market();
const board = new Board(market, (symbol) => location.replace(`#${encodeURIComponent(symbol)}`));
const detail = new Detail(draw);
const book = new PortfolioView(draw, (name) => location.replace(`#${PORTFOLIO_MARK}${name}`));
const link = { state: "connecting", fault: "", heardAt: null, lag: 0, needsToken: false };
let subject = null;

function symbolInAddress() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return "";
  }
}

/** The portfolio's name, which is empty for the first; or null if the address is an instrument's. */
function portfolioInAddress() {
  const address = symbolInAddress();
  return address.startsWith(PORTFOLIO_MARK) ? address.slice(PORTFOLIO_MARK.length) : null;
}

/** The instrument in the address. Failing that, the one shown already, or else the first. */
function pick() {
  const symbol = symbolInAddress() || (market.instruments.has(subject?.symbol) ? subject.symbol : board.first);
  if (symbol !== undefined && symbol !== subject?.symbol) subject = new Subject(symbol);
  board.picked = subject?.symbol;
}

function banner() {
  if (link.needsToken || link.state === "connecting") return "";
  if (link.state === "disconnected") {
    const frozen = link.heardAt ? ` Nothing here has changed since ${format.moment(link.heardAt / 1000)} UTC.` : "";
    return `${link.fault}${frozen} Reconnecting…`;
  }
  if (link.lag === null) return "The service cannot reach its store, so nothing here is being updated.";
  return link.lag > NOTABLE_LAG_SECONDS ? `These figures are ${format.span(link.lag)} behind the ticks.` : "";
}

function drawHeader() {
  const counts = new Map();
  for (const { status } of market.instruments.values()) counts.set(status, (counts.get(status) ?? 0) + 1);
  const tallies = [...counts].sort().map(([status, count]) => {
    const tally = element("span", { className: "status" }, `${format.fixed(count)} ${status}`);
    tally.dataset.status = status;
    return tally;
  });
  const connected = link.state === "connected";
  setChildren($("#counts"), tallies);
  setText($("#lag"), connected ? `lag ${format.span(link.lag)}` : "");
  setText($("#now"), `${format.clock(Date.now() / 1000)} UTC`);
  setText($("#connection"), link.state);
  $("#connection").dataset.status = link.state;
  setText($("#banner"), banner());
  $("#banner").hidden = !banner();
  document.body.classList.toggle("frozen", market.offline);
}

function drawTitle() {
  const shown = market.instruments.get(subject?.symbol);
  const figure = shown && `${shown.symbol} ${shown.quiet ? shown.status : format.percent(shown.estimate?.vol)}`;
  const title = portfolioInAddress() === null ? figure : book.name;
  document.title = [link.state === "connected" ? title : link.state, "tickvol"].filter(Boolean).join(" · ");
}

function draw() {
  market.offline = link.state === "disconnected" || link.lag === null;
  drawTitle();
  if (document.hidden) return;
  drawHeader();
  const [connected, { size }] = [link.state === "connected", market.instruments];
  $("#sign-in").hidden = !link.needsToken;
  const portfolio = portfolioInAddress();
  const onBook = portfolio !== null;
  $("#tabs").hidden = link.needsToken || !(onBook || book.listed.length);
  $("#to-instruments").ariaCurrent = !onBook;
  $("#to-portfolios").ariaCurrent = onBook;
  $("#book").hidden = link.needsToken || !onBook;
  if (!$("#book").hidden) book.draw(portfolio, !connected || market.offline);
  $("#empty").hidden = onBook || !connected || size > 0;
  $("#desk").hidden = onBook || link.needsToken || !size;
  $("#desk").classList.toggle("crowded", size > CROWD);
  if ($("#desk").hidden) return;
  pick();
  board.draw();
  if (!subject) return;
  const instrument = market.instruments.get(subject.symbol);
  if (connected && link.lag !== null) {
    if (instrument) subject.keepUp(detail.seconds, instrument.estimate);
    for (const each of board.inView) market.fillTrend(each);
  }
  detail.draw(market, subject, connected);
}

function askForToken(refusal) {
  Object.assign(link, { state: "disconnected", needsToken: true });
  const reason = refusal.status === 401 ? "the service does not know this token" : refusal.message;
  setText($("#token-fault"), token.get() ? `Refused: ${reason}.` : "");
  draw();
  $("#token").select();
  return new Promise((resolve) => {
    $("#sign-in").onsubmit = (event) => {
      event.preventDefault();
      token.set($("#token").value.trim());
      resolve();
    };
  });
}

function onOpen() {
  Object.assign(link, { state: "connected", needsToken: false, lag: 0 });
  $("#token").value = "";
  market.distrustTrends();
  book.list().catch(() => {}); // It is asked for again every few seconds.
}

function onMessage(message) {
  link.heardAt = Date.now();
  if (message.type === "heartbeat") link.lag = message.lag_seconds;
  market.take(message);
  subject?.take(message);
}

function onLost(fault) {
  Object.assign(link, { state: "disconnected", needsToken: false, fault });
}

async function keepListing() {
  for (;;) {
    await sleep(2_000 + 2 * market.instruments.size);
    // A fault that matters shows on the feed too, which is what the page reports.
    if (link.state === "connected" && !document.hidden) await Promise.allSettled([market.refresh(), book.list()]);
  }
}

setText($("#how-to-send"), `tickvol send trades.csv --url ${socketBase.slice(0, -1)}`);
setText(
  $("#how-to-post"),
  `curl ${base}v1/ticks \\\n  -d '{"symbol": "BTC-USD", "ts": '$(date +%s)', "price": 64210.5}'`,
);
followTheme(() => [detail, book].forEach((view) => view.outdate()));
addEventListener("hashchange", draw);
setInterval(draw, DRAW_MS);
stayConnected({ probe: () => market.refresh(), askForToken, onOpen, onMessage, onLost });
keepListing();
