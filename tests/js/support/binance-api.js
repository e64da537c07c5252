// A loopback stand-in for Binance's REST API and user data streams. It checks keys, signatures, clocks and weights.

import assert from "node:assert/strict";
import { verify } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";

import { KEY, hmac, serve } from "./exchange.js";
import { ROOT } from "./hub.js";
import { Inbox } from "./inbox.js";

export const MARKETS = ["spot", "usdm", "coinm"];
const WEIGHT_LIMITS = { spot: 6000, futures: 2400 };

/** The hub's own table: this shows that it is followed, not that it is what Binance has. */
export function methodsOf(market) {
  const text = readFileSync(join(ROOT, `src/feeds/calls/tables/binance-${market}.txt`), "utf8");
  const lines = text.trim().split("\n").slice(1);
  return lines.map((line) => {
    const [name, level, request, weight, , required, optional] = line.split("|").map((cell) => cell.trim());
    const [verb, path, security] = request.split(" ");
    const params = `${required} ${optional}`.split(/[ /]/).filter(Boolean);
    return { market, name, level, verb, path, security, weight, params };
  });
}

const METHODS = MARKETS.flatMap(methodsOf);

function weigh(rule, params) {
  const [by, ...cases] = rule.split(" ");
  if (cases.length === 0) return Number(by);
  const steps = Object.fromEntries(cases.map((text) => text.split(":")));
  const size = by === "symbols" ? (params.symbol ? 1 : JSON.parse(params.symbols ?? "null")?.length) : params[by];
  if (size === undefined) return Number(steps["-"]);
  if (steps.each) return Math.min(size * steps.each, steps["*"]);
  return Number(steps[Object.keys(steps).find((upTo) => Number(size) <= Number(upTo)) ?? "*"]);
}

/** Runs until the test `t` ends, and then fails it if a client broke a rule. Without `publicKey`, it expects HMAC. */
export async function startBinanceApi(t, options = {}) {
  const venue = Object.assign(new BinanceApi(), options);
  Object.assign(venue, await serve(t, venue.answer, venue.accept));
  // Added last, because a hook that throws keeps the later ones from stopping their processes.
  t.after(() => t.after(() => assert.deepEqual(venue.breaches, [])));
  return venue;
}

class BinanceApi {
  /** Each `{ verb, path, query, params }`, but for the time. */
  requests = [];
  breaches = [];
  signatures = [];
  listenKeys = [];
  /** Logged-in user data sockets. */
  streams = new Inbox();
  /** Answers for the next requests: `{ status, headers, body }`, or a function of the response and the request. */
  script = [];
  /** For the next logins to spot's WebSocket API: how many seconds each is told to wait, with a 429. */
  loginPauses = [];
  /** How far the venue's clock is ahead, in milliseconds. */
  skew = 0;
  hasClock = true;
  used = { spot: 0, futures: 0 };
  #listenKey;
  #pausedUntil = 0;

  answer = (request, response) => {
    const [path, query = ""] = request.url.split("?");
    const params = Object.fromEntries(new URLSearchParams(query));
    const method = METHODS.find((it) => it.verb === request.method && it.path === path);
    const pool = method?.market === "spot" ? "spot" : "futures";
    const reply = ({ status = 200, headers = {}, body = "" }) => {
      if (headers["retry-after"]) this.#pausedUntil = Date.now() + 1000 * headers["retry-after"];
      response.writeHead(status, { ...(this.hasClock && { "x-mbx-used-weight-1m": this.used[pool] }), ...headers });
      response.end(typeof body === "string" ? body : JSON.stringify(body));
    };
    if (!method) return reply(this.#breach(`no such path: ${path}`));
    const breach = this.#charge(pool, weigh(method.weight, params));
    if (breach) return reply(breach);
    if (method.name === "GetServerTime") {
      return reply(this.hasClock ? { body: { serverTime: Date.now() + this.skew } } : { status: 404 });
    }

    this.requests.push({ verb: request.method, path, query, params });
    if (request.headers["x-mbx-apikey"] !== (method.security && KEY)) return reply(this.#breach(`the key, at ${path}`));
    const [payload, signature] = query.split("&signature=");
    if (Boolean(signature) !== (method.security === "signed")) return reply(this.#breach(`signing, at ${path}`));
    const error = signature && this.#check(payload, decodeURIComponent(signature), params.timestamp);
    if (error) return reply({ status: 400, body: error });

    const scripted = this.script.shift();
    if (typeof scripted === "function") return scripted(response, request);
    if (method.name === "CloseListenKey") this.expireListenKey();
    reply(scripted ?? { body: method.name === "CreateListenKey" ? this.#createListenKey() : { path } });
  };

  accept = (socket, { url }) => {
    if (url === "/ws-api/v3") {
      this.#charge("spot", 2);
      return socket.on("message", (text) => this.#logIn(socket, JSON.parse(text)));
    }
    const { pathname, searchParams } = new URL(url, this.url);
    const isUsdm = pathname === "/private/ws" && searchParams.get("events").split("/").includes("listenKeyExpired");
    const key = isUsdm ? searchParams.get("listenKey") : pathname.replace("/ws/", "");
    if (key === this.#listenKey) this.streams.push(socket);
    else this.#breach("a stream without the live listen key");
  };

  /** Returns the key that was live. */
  expireListenKey() {
    this.#listenKey = undefined;
    return this.listenKeys.at(-1);
  }

  #charge(pool, weight) {
    if (Date.now() < this.#pausedUntil) return this.#breach("a request before Retry-After");
    this.used[pool] += weight;
    if (this.used[pool] > WEIGHT_LIMITS[pool]) return this.#breach("too much weight");
  }

  #createListenKey() {
    if (!this.#listenKey) this.listenKeys.push((this.#listenKey = `MadeUpListenKey${this.listenKeys.length}`));
    return { listenKey: this.#listenKey };
  }

  #logIn(socket, { id, method, params: { signature, ...params } }) {
    if (method !== "userDataStream.subscribe.signature" || params.apiKey !== KEY) this.#breach("a wrong login");
    this.#charge("spot", 2);
    if (this.loginPauses.length > 0) {
      this.#pausedUntil = Date.now() + 1000 * this.loginPauses.shift();
      const data = { serverTime: Date.now() + this.skew, retryAfter: this.#pausedUntil + this.skew };
      return socket.say({ id, status: 429, error: { code: -1003, msg: "Too much request weight used.", data } });
    }
    const pairs = Object.entries(params).map((pair) => pair.join("="));
    const error = this.#check(pairs.sort().join("&"), signature, params.timestamp);
    socket.say(error ? { id, status: 400, error } : { id, status: 200, result: { subscriptionId: 0 } });
    if (!error) this.streams.push(socket);
  }

  #check(payload, signature, timestamp) {
    this.signatures.push(signature);
    const hash = this.publicKey?.asymmetricKeyType === "rsa" ? "sha256" : null;
    const isValid = this.publicKey
      ? verify(hash, Buffer.from(payload), this.publicKey, Buffer.from(signature, "base64"))
      : signature === hmac(payload);
    const age = Date.now() + this.skew - timestamp;
    if (!isValid) return { code: -1022, msg: `The signature ${signature} of ${KEY} is not valid.` };
    if (!(age > -1000 && age <= 5000)) return { code: -1021, msg: "The timestamp is outside of the recvWindow." };
  }

  #breach(reason) {
    this.breaches.push(reason);
    return { status: 400, body: { code: -1100, msg: reason } };
  }
}
