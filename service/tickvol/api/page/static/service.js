// Talks to the service: REST, and a feed that reconnects. Addresses are relative, for a proxy's sake.

import { remembered } from "./dom.js";

const REQUEST_MS = 20_000;
const SILENCE_MS = 6_000; // Heartbeats come each second.
const RETRY_MS = [250, 500, 1_000, 2_000, 4_000];

export const token = remembered("sessionStorage", "tickvol.token");
export const base = new URL(".", location.href);
export const socketBase = base.href.replace(/^http/, "ws");

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** Headers and btoa take bytes, one a character. */
const bytesOf = (text) => String.fromCharCode(...new TextEncoder().encode(text));

export function request(path, options = {}, secret = token.get()) {
  const headers = secret ? { Authorization: `Bearer ${bytesOf(secret)}` } : {};
  const signal = AbortSignal.timeout(REQUEST_MS);
  return fetch(new URL(path, base), { cache: "no-store", headers, signal, ...options });
}

export async function get(route, symbol = null, query = {}, part = "") {
  const path = symbol === null ? route : `${route}/${encodeURIComponent(symbol)}`;
  const response = await request(`v1/${path}${part}?${new URLSearchParams(query)}`);
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.detail ?? `status ${response.status}`);
}

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function protocols() {
  if (!token.get()) return ["tickvol"];
  const encoded = btoa(bytesOf(token.get())).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  return ["tickvol", `bearer.${encoded}`];
}

/** Every symbol's messages until the socket closes or falls silent. Tells whether it ever opened. */
function listen(onOpen, onMessage) {
  return new Promise((resolve) => {
    const socket = new WebSocket(`${socketBase}v1/feed?symbols=*`, protocols());
    let opened = false;
    let heardAt = Date.now();
    const end = () => {
      clearInterval(watchdog);
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.close();
      resolve(opened);
    };
    const watchdog = setInterval(() => Date.now() - heardAt > SILENCE_MS && end(), 500);
    socket.onclose = end;
    socket.onopen = () => {
      opened = true;
      onOpen();
    };
    socket.onmessage = ({ data }) => {
      heardAt = Date.now();
      onMessage(JSON.parse(data));
    };
  });
}

/**
 * Stays connected for good. A browser hides why a handshake failed, so `probe`, a REST call, goes first.
 * `askForToken` resolves once the user has given one.
 */
export async function stayConnected({ probe, askForToken, onOpen, onMessage, onLost }) {
  for (let failures = 0; ; failures++) {
    try {
      await probe();
      if (await listen(onOpen, onMessage)) {
        failures = 0;
        onLost("The connection to the service was lost.");
      } else {
        onLost("The service answers, but its websocket does not open. A proxy must pass Upgrade and Host on.");
      }
    } catch (error) {
      if (error.status === 401 || error.status === 403) {
        await askForToken(error);
        failures = -1;
        continue;
      }
      onLost(error instanceof Refusal ? `The service refuses: ${error.message}.` : "The service does not answer.");
    }
    await sleep(RETRY_MS[Math.min(failures, RETRY_MS.length - 1)] * (0.75 + Math.random() / 2));
  }
}
