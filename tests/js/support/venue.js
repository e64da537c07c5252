// A loopback stand-in for an exchange, with a made-up market. It enforces the venue's documented limits.
// What is particular to a venue is its dialect (dialects.js).

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";

import { WebSocketServer } from "ws";

import { until } from "./inbox.js";

// Binance allows an address 300 attempts in five minutes. No test lasts that long, so it is this many and then one a second.
const ATTEMPTS_AT_ONCE = 15;
const PINGS_BEFORE_DROP = 3;

// A busy test reads frames late and in a bunch, which is not the sender's doing. So a frame is dated
// to the last time that the sockets were surely read: the timer's tick before the latest.
let lastLook = performance.now();
let lastTick = lastLook;
setInterval(() => ([lastLook, lastTick] = [lastTick, performance.now()]), 10).unref();

/** Runs until the test `t` ends, and then fails it if a client broke a limit. */
export async function startVenue(t, dialect, { pingEvery = 20_000, tls } = {}) {
  const venue = new Venue(dialect, pingEvery);
  const server = tls ? createTlsServer(tls) : createServer();
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket));
  server.on("upgrade", venue.upgrade).on("request", venue.answer);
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

/** One symbol's book. `seq` counts its changes. */
class Book {
  seq = 100;
  bids = new Map([["99.5", "1.25"], ["98.5", "2.25"]]);
  asks = new Map([["101.5", "3.25"], ["110.5", "4.25"]]);

  get sides() {
    return { bids: [...this.bids].sort((a, b) => b[0] - a[0]), asks: [...this.asks].sort((a, b) => a[0] - b[0]) };
  }
}

class Venue {
  /** When each upgrade was asked for. */
  attempts = [];
  /** Every frame from a client, parsed, over all connections. */
  requests = [];
  /** The path and query of every REST request. */
  fetches = [];
  breaches = [];
  links = new Set();
  /** Answers for the next upgrades, and the next REST requests: `{ status, retryAfter }`, or `"never"`. */
  refusals = [];
  restRefusals = [];
  /** Streams whose subscription gets an error. */
  invalid = new Set();
  #started = performance.now();
  #books = new Map();
  #quietUntil = 0;
  #webSockets = new WebSocketServer({ noServer: true, autoPong: false });

  constructor(dialect, pingEvery) {
    Object.assign(this, { dialect, pingEvery });
  }

  upgrade = (request, socket, head) => {
    socket.on("error", () => {}); // A hub that a test ends resets its connections.
    this.attempts.push(performance.now());
    if (this.attempts.length > ATTEMPTS_AT_ONCE + (performance.now() - this.#started) / 1000) this.breaches.push("too many connections");
    const refusal = this.dialect.path.test(request.url) ? this.refusals.shift() : { status: 404 };
    if (!refusal) {
      this.#webSockets.handleUpgrade(request, socket, head, (webSocket) => this.links.add(new Link(this, webSocket, request.url)));
    } else if (refusal !== "never") {
      const retryAfter = refusal.retryAfter ? `Retry-After: ${refusal.retryAfter}\r\n` : "";
      socket.end(`HTTP/1.1 ${refusal.status} No\r\n${retryAfter}Content-Length: 0\r\n\r\n`);
    }
  };

  answer = (request, response) => {
    this.fetches.push(request.url);
    if (performance.now() < this.#quietUntil) this.breaches.push("a request before Retry-After");
    const refusal = this.restRefusals.shift();
    if (refusal) {
      this.#quietUntil = performance.now() + 1000 * (refusal.retryAfter ?? 0);
      return response.writeHead(refusal.status, { "retry-after": refusal.retryAfter ?? 0 }).end();
    }
    const [status, body] = this.dialect.rest?.(this, new URL(request.url, "http://venue")) ?? [404, ""];
    response.writeHead(status).end(typeof body === "string" ? body : JSON.stringify(body));
  };

  book(symbol) {
    const key = symbol.toLowerCase().replace(":", "-");
    if (!this.#books.has(key)) this.#books.set(key, new Book());
    return this.#books.get(key);
  }

  /** Sets levels, each `[side, price, size]`, and tells subscribers unless the frame `isLost`. */
  change(symbol, levels, { isLost = false } = {}) {
    const book = this.book(symbol);
    const changes = { bids: [], asks: [] };
    for (const [side, price, size] of levels) {
      changes[side].push(Object.assign([price, size], { isNew: !book[side].has(price) }));
      book[side][Number(size) ? "set" : "delete"](price, size);
    }
    book.seq += 1;
    if (!isLost) this.tell("book", symbol, book, changes);
  }

  /** Sends the dialect's frames of one kind (`trades`, `ticker`, `candles`, `book`) to their subscribers. */
  tell(kind, symbol, ...details) {
    const [stream, ...frames] = this.dialect[kind](symbol, ...details);
    for (const link of this.links) if (link.streams.has(stream)) frames.forEach((frame) => link.send(frame));
  }

  streamOf(kind, symbol) {
    return this.dialect[kind](symbol, kind === "book" ? this.book(symbol) : 0, { bids: [], asks: [] })[0];
  }

  /** Resolves once each of these kinds is subscribed to for `symbol`. */
  opened(symbol, ...kinds) {
    const isOpen = (kind) => [...this.links].some((link) => link.streams.has(this.streamOf(kind, symbol)));
    return until(() => kinds.every(isOpen), `${kinds} of ${symbol} to be opened`);
  }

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

  constructor(venue, socket, path) {
    Object.assign(this, { venue, socket, path });
    const pinger = setInterval(() => this.#ping(), venue.pingEvery);
    socket.on("close", () => {
      clearInterval(pinger);
      venue.links.delete(this);
    });
    socket.on("error", () => {}); // `close` follows.
    socket.on("message", (text) => this.#admit() && this.#hear(JSON.parse(text)));
    socket.on("ping", (payload) => {
      this.pingsHeard += 1;
      if (this.#admit()) socket.pong(payload);
    });
    socket.on("pong", (payload) => {
      this.pongsHeard += 1;
      if (this.#admit() && this.#unanswered.includes(String(payload))) this.#unanswered = [];
    });
    venue.dialect.greet?.(this);
  }

  send(frame) {
    const text = JSON.stringify(frame).replace(/"#([^"]*)"/g, "$1"); // "#1.50" is the number 1.50.
    if (!this.stalled) this.socket.send(this.venue.dialect.pack?.(text) ?? text);
  }

  /** Sends those of Binance's combined `frames` whose stream is subscribed; resolves once they are written. */
  play(frames) {
    const due = frames.filter((frame) => this.streams.has(JSON.parse(frame).stream));
    return Promise.all(due.map((frame) => new Promise((written) => this.socket.send(frame, written))));
  }

  /** Drops the connection with no close frame. */
  cut() {
    this.venue.links.delete(this);
    this.socket.terminate();
  }

  breach(reason) {
    this.venue.breaches.push(reason);
    this.socket.close(1008, reason);
  }

  #ping() {
    if (this.stalled) return;
    if (this.#unanswered.length === PINGS_BEFORE_DROP) return this.breach("Pong timeout");
    this.#unanswered.push(String(performance.now()));
    this.socket.ping(this.#unanswered.at(-1));
  }

  #admit() {
    this.#arrivals.push(lastLook);
    const oldest = this.#arrivals.at(-1 - (this.venue.dialect.framesASecond ?? Infinity));
    if (performance.now() - oldest < 1000) return this.breach("Too many requests");
    return !this.stalled;
  }

  #hear(request) {
    this.venue.requests.push(request);
    this.venue.dialect.hear(this, request);
    if (this.streams.size > this.venue.dialect.maxStreams) this.breach("subscribed channels exceeds limit");
  }
}
