// A loopback stand-in for Binance's spot market streams, which enforces the documented limits.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";

import { WebSocketServer } from "ws";

import { until } from "./inbox.js";

const FRAMES_A_SECOND = 5;
const MAX_STREAMS = 1024;
const ATTEMPTS_IN_FIVE_MINUTES = 300;
const PINGS_BEFORE_DROP = 3;

// A busy test reads frames late and in a bunch, which is not the sender's doing. So a frame is dated
// to the last time that the sockets were surely read: the timer's tick before the latest.
let lastLook = performance.now();
let lastTick = lastLook;
setInterval(() => ([lastLook, lastTick] = [lastTick, performance.now()]), 10).unref();

/** A made-up `aggTrade` frame of the combined stream. */
export function aggTrade(symbol, id) {
  const time = 1_700_000_000_000 + id;
  const data = { e: "aggTrade", E: time, s: symbol.toUpperCase(), a: id, p: "1.50", q: "2.000", f: id, l: id, T: time };
  return JSON.stringify({ stream: `${symbol}@aggTrade`, data: { ...data, m: id % 2 === 0, M: true } });
}

/** Runs until the test `t` ends, and then fails it if a client broke a limit. */
export async function startBinance(t, { pingEvery = 20_000, tls } = {}) {
  const venue = new Binance(pingEvery);
  const server = tls ? createTlsServer(tls) : createServer();
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket));
  server.on("upgrade", venue.upgrade);
  await once(server.listen(0, "127.0.0.1"), "listening");
  venue.url = `${tls ? "wss" : "ws"}://127.0.0.1:${server.address().port}`;
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  // Added last, because a hook that throws keeps the later ones from stopping their processes.
  t.after(() => t.after(() => assert.deepEqual(venue.breaches, [])));
  return venue;
}

class Binance {
  /** When each upgrade was asked for. */
  attempts = [];
  /** Every `{ method, params, id }`, over all connections. */
  requests = [];
  breaches = [];
  links = new Set();
  /** Answers for the next upgrades: `{ status, retryAfter }`, or `"never"`. */
  refusals = [];
  /** Streams whose `SUBSCRIBE` gets an error. */
  invalid = new Set();
  #webSockets = new WebSocketServer({ noServer: true, autoPong: false });

  constructor(pingEvery) {
    this.pingEvery = pingEvery;
  }

  upgrade = (request, socket, head) => {
    socket.on("error", () => {}); // A hub that a test ends resets its connections.
    this.attempts.push(performance.now());
    const oldest = this.attempts.at(-1 - ATTEMPTS_IN_FIVE_MINUTES);
    if (performance.now() - oldest < 300_000) this.breaches.push("too many connections");
    const refusal = request.url === "/stream" ? this.refusals.shift() : { status: 404 };
    if (!refusal) {
      this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => this.links.add(new Link(this, webSocket)));
    } else if (refusal !== "never") {
      const retryAfter = refusal.retryAfter ? `Retry-After: ${refusal.retryAfter}\r\n` : "";
      socket.end(`HTTP/1.1 ${refusal.status} No\r\n${retryAfter}Content-Length: 0\r\n\r\n`);
    }
  };

  /** Resolves to the one connection, once it has exactly these streams. */
  linkWith(...streams) {
    return until(() => {
      const [link, other] = this.links;
      const matches = link?.streams.size === streams.length && streams.every((name) => link.streams.has(name));
      return matches && !other && link;
    }, `one upstream connection with ${streams.slice(0, 5)}`);
  }
}

class Link {
  streams = new Set();
  /** While true, nothing is sent or answered. */
  stalled = false;
  pingsHeard = 0;
  pongsHeard = 0;
  #arrivals = [];
  #unanswered = [];

  constructor(venue, socket) {
    Object.assign(this, { venue, socket });
    const pinger = setInterval(() => this.#ping(), venue.pingEvery);
    socket.on("close", () => {
      clearInterval(pinger);
      venue.links.delete(this);
    });
    socket.on("error", () => {}); // `close` follows.
    socket.on("message", (text) => this.#admit() && this.#answer(JSON.parse(text)));
    socket.on("ping", (payload) => {
      this.pingsHeard += 1;
      if (this.#admit()) socket.pong(payload);
    });
    socket.on("pong", (payload) => {
      this.pongsHeard += 1;
      if (this.#admit() && this.#unanswered.includes(String(payload))) this.#unanswered = [];
    });
  }

  /** Sends those of the combined `frames` whose stream is subscribed; resolves once they are written. */
  play(frames) {
    const due = frames.filter((frame) => this.streams.has(JSON.parse(frame).stream));
    return Promise.all(due.map((frame) => new Promise((written) => this.socket.send(frame, written))));
  }

  /** Drops the connection with no close frame. */
  cut() {
    this.venue.links.delete(this);
    this.socket.terminate();
  }

  #ping() {
    if (this.stalled) return;
    if (this.#unanswered.length === PINGS_BEFORE_DROP) return this.#breach("Pong timeout");
    this.#unanswered.push(String(performance.now()));
    this.socket.ping(this.#unanswered.at(-1));
  }

  #admit() {
    this.#arrivals.push(lastLook);
    const oldest = this.#arrivals.at(-1 - FRAMES_A_SECOND);
    if (performance.now() - oldest < 1000) return this.#breach("Too many requests");
    return !this.stalled;
  }

  #answer(request) {
    const { method, params, id } = request;
    this.venue.requests.push(request);
    const reply = (body) => this.socket.send(JSON.stringify({ ...body, id }));
    if (!["SUBSCRIBE", "UNSUBSCRIBE"].includes(method) || !Number.isInteger(id)) return this.#breach("Invalid request");
    if (params.some((name) => this.venue.invalid.has(name))) {
      return reply({ error: { code: 2, msg: "Invalid request: invalid stream" } });
    }
    for (const name of params) this.streams[method === "SUBSCRIBE" ? "add" : "delete"](name);
    if (this.streams.size > MAX_STREAMS) return this.#breach("subscribed channels exceeds limit");
    reply({ result: null });
  }

  #breach(reason) {
    this.venue.breaches.push(reason);
    this.socket.close(1008, reason);
  }
}
