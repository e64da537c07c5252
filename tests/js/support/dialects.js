// How each venue's stand-in (venue.js) speaks. In a frame, "#1.5" stands for the number 1.5. A dialect has:
//
// - `kind`, the `path` of its socket, and two `symbols`. The first has "abc" in it; one with "nosuch" is not listed.
// - `hear(link, request)`, which answers a client's frame and keeps `link.streams` up to date.
// - `book(symbol, book, changes)` and, where the venue has them, `trades(symbol, id)`, `ticker(symbol)` and `candles(symbol, minutes)`.
//   Each gives a stream's name and then frames for it, with the values that `givesTheCommonShapes` (venues.test.js) expects.
// - If needed: `greet(link)`, `rest(venue, url)`, `pack(text)`, the feed's `keys`, and the limits `framesASecond` and `maxStreams`.
// - Where the suite must expect less: `sendsWholeBooks`, `lastPriceOnly`, and `acceptsAnything` if no symbol is ever refused.

import { createHmac } from "node:crypto";
import { deflateRawSync, gzipSync } from "node:zlib";

/** The time of every made-up trade, and the start of every candle. It is a whole minute. */
export const TIME = 1_700_000_040_000;
const ISO_TIME = new Date(TIME).toISOString();

const isUnlisted = (name) => /nosuch/i.test(name);
const numbers = (levels) => levels.map((level) => level.map((digits) => `#${digits}`));
const asNumbers = ({ bids, asks }) => ({ bids: numbers(bids), asks: numbers(asks) });
const KLINE = { t: TIME, i: "1m", o: "1.5", h: "3.5", l: "0.5", c: "2.5", v: "7.25", x: false };

function binance(kind, path, api, limits) {
  const frame = (symbol, name, data) => {
    const stream = `${symbol.toLowerCase()}@${name}`;
    return [stream, { stream, data: { s: symbol, ...data } }];
  };
  const isSpot = kind === "binance-spot";
  return {
    kind,
    path,
    symbols: ["ABCUSDT", "XYZUSDT"],
    ...limits,
    hear(link, { method, params, id }) {
      if (!["SUBSCRIBE", "UNSUBSCRIBE"].includes(method) || !Number.isInteger(id)) return link.breach("Invalid request");
      if (params.some((name) => link.venue.invalid.has(name))) {
        return link.send({ error: { code: 2, msg: "Invalid request: invalid stream" }, id });
      }
      if (isSpot && params.some((name) => ["!ticker@arr", "!bookTicker"].includes(name))) return link.breach("a retired stream");
      const isOnRoute = (name) => kind !== "binance-usdm" || link.path.startsWith(/@depth|bookTicker|@trade/.test(name) ? "/public" : "/market");
      for (const name of params.filter(isOnRoute)) link.streams[method === "SUBSCRIBE" ? "add" : "delete"](name);
      link.send({ result: null, id });
    },
    rest(venue, { pathname, searchParams }) {
      const symbol = searchParams.get("symbol");
      if (isUnlisted(symbol)) return [400, { code: -1121, msg: "Invalid symbol." }];
      const { seq, sides } = venue.book(symbol);
      return pathname === `${api}/depth` ? [200, { lastUpdateId: seq * 10, ...sides }] : [200, { symbol }];
    },
    trades: (symbol, id) => frame(symbol, "aggTrade", { a: id, p: "1.50", q: "2.25", T: TIME, m: true }),
    ticker: (symbol) => frame(symbol, "bookTicker", { b: "99.5", B: "1", a: "101.5", A: "2" }),
    candles: (symbol) => frame(symbol, "kline_1m", { k: KLINE }),
    book(symbol, { seq }, { bids, asks }) {
      const ids = isSpot ? { U: seq * 10 - 9 } : { U: seq * 10 - 3, pu: seq * 10 - 10 };
      return frame(symbol, "depth@100ms", { ...ids, u: seq * 10, b: bids, a: asks });
    },
  };
}

const htxFrame = (symbol, topic, tick) => [`market.${symbol}.${topic}`, { ch: `market.${symbol}.${topic}`, ts: TIME, tick }];
const HTX_PERIOD = { open: 1.5, high: 3.5, low: 0.5, close: 2.5, amount: 7.25, vol: 9 };
const htx = {
  kind: "htx",
  path: /^\/ws$/,
  symbols: ["abcusdt", "xyzusdt"],
  framesASecond: 10,
  sendsWholeBooks: true,
  pack: gzipSync,
  greet: (link) => link.send({ ping: TIME }),
  hear(link, { sub, unsub, id, pong }) {
    if (pong) return (link.hasPonged = pong === TIME);
    if (unsub) return link.streams.delete(unsub);
    if (isUnlisted(sub)) return link.send({ id, status: "error", "err-code": "bad-request", "err-msg": "invalid symbol" });
    link.streams.add(sub);
    link.send({ id, status: "ok", subbed: sub });
    const [, symbol, topic] = sub.split(".");
    if (topic === "depth") link.send(htx.book(symbol, link.venue.book(symbol))[1]);
  },
  trades: (symbol, tradeId) =>
    htxFrame(symbol, "trade.detail", { data: [{ tradeId, ts: TIME, price: "#15.0E-1", amount: 2.25, direction: "sell" }] }),
  ticker: (symbol) => htxFrame(symbol, "ticker", { ...HTX_PERIOD, bid: 99.5, ask: 101.5 }),
  candles: (symbol, minutes) => htxFrame(symbol, "kline.1min", { ...HTX_PERIOD, id: TIME / 1000 + 60 * minutes }),
  book: (symbol, book) => htxFrame(symbol, "depth.step0", asNumbers(book.sides)),
};

const bitstampFrame = (channel, event, data) => [channel, { channel, event, data }];
const bitstamp = {
  kind: "bitstamp",
  path: /^\/$/,
  symbols: ["abcusd", "xyzusd"],
  maxStreams: 1024,
  hear(link, { event, data }) {
    if (event === "bts:heartbeat") return link.send({ event, channel: "", data: { status: "success" } });
    link.streams[event === "bts:subscribe" ? "add" : "delete"](data.channel);
    link.send({ event: event.replace(/be$/, "ption_succeeded"), channel: data.channel, data: {} });
  },
  rest(venue, { pathname }) {
    const symbol = pathname.split("/")[4];
    const { seq, sides } = venue.book(symbol);
    return isUnlisted(symbol) ? [404, ""] : [200, { microtimestamp: `${seq}`, ...sides }];
  },
  trades: (symbol, id) =>
    bitstampFrame(`live_trades_${symbol}`, "trade", { id, price_str: "1.50", amount_str: "2.25", type: 1, microtimestamp: `${TIME}999` }),
  book: (symbol, { seq }, changes) => bitstampFrame(`diff_order_book_${symbol}`, "data", { microtimestamp: `${seq}`, ...changes }),
};

const cexio = {
  kind: "cexio",
  path: /^\/api\/spot\/ws-public$/,
  symbols: ["ABC-USD", "XYZ-USD"],
  greet: (link) => link.send({ e: "connected" }),
  hear(link, { e, oid, data: { pair } = {} }) {
    if (e === "ping") return link.send({ e: "pong" });
    if (!oid || pair !== pair.toUpperCase()) return link.breach("disconnected");
    if (isUnlisted(pair)) return link.send({ e, oid, data: { error: "Currency pair is not supported" } });
    const [, kind, verb] = e.match(/(.*)_(\w+)/);
    link.streams[verb === "subscribe" ? "add" : "delete"](`${kind}:${pair}`);
    const { seq, sides } = link.venue.book(pair);
    link.send({ e, oid, ok: "ok", data: { pair, ...(e === "order_book_subscribe" && { seqId: seq, ...sides }) } });
  },
  trades: (pair, id) => [
    `trade:${pair}`,
    { e: "tradeUpdate", data: { pair, side: "SELL", price: "1.50", amount: "2.25", tradeId: `${id}`, dateISO: ISO_TIME } },
  ],
  book: (pair, { seq }, changes) => [`order_book:${pair}`, { e: "order_book_increment", data: { pair, seqId: seq, ...changes } }],
};

const cexioLegacy = {
  kind: "cexio-legacy",
  path: /^\/ws\/$/,
  symbols: ["ABC:USD", "XYZ:USD"],
  keys: { api_key: "made-up-key", api_secret: "made-up-secret" },
  greet: (link) => link.send({ e: "ping", time: TIME }),
  hear(link, { e, oid, auth, rooms, data }) {
    const refuse = (error) => link.send({ e, oid, ok: "error", data: { error } });
    if (e === "pong") return (link.hasPonged = true);
    if (e === "subscribe") return link.streams.add(rooms[0]);
    if (e === "auth") {
      link.isLoggedIn = auth.signature === createHmac("sha256", "made-up-secret").update(auth.timestamp + auth.key).digest("hex");
      return link.isLoggedIn ? link.send({ e, ok: "ok", data: { ok: "ok" } }) : refuse("Invalid signature");
    }
    const pair = data.pair.join(":");
    if (!link.isLoggedIn || isUnlisted(pair)) return refuse(link.isLoggedIn ? "Invalid pair" : "Please Login");
    link.streams[e === "order-book-subscribe" ? "add" : "delete"](`order-book:${data.pair.join("-")}`);
    const { seq, sides } = link.venue.book(pair);
    link.send({ e, oid, ok: "ok", data: { pair, id: seq, ...asNumbers(sides) } });
  },
  lastPriceOnly: true,
  ticker: (pair) => ["tickers", { e: "tick", data: { symbol1: pair.split(":")[0], symbol2: "USD", price: "2.5" } }],
  book: (pair, { seq }, changes) => [
    `order-book:${pair.replace(":", "-")}`,
    { e: "md_update", data: { pair, id: seq, ...asNumbers(changes) } },
  ],
};

const bitmexFrame = (table, symbol, row) => [`${table}:${symbol}`, { table, action: "insert", data: [{ symbol, timestamp: ISO_TIME, ...row }] }];
const bitmexRows = (symbol, sides) =>
  Object.entries({ Buy: sides.bids, Sell: sides.asks }).flatMap(([side, levels]) =>
    levels.map(({ 0: price, 1: size, isNew = true }) => {
      const action = Number(size) === 0 ? "delete" : isNew ? "insert" : "update";
      return { action, row: { symbol, side, id: price * 10, size: `#${size}`, ...(action === "insert" && { price: `#${price}` }) } };
    }),
  );
const bitmex = {
  kind: "bitmex",
  path: /^\/realtime$/,
  symbols: ["ABCUSD", "XYZUSD"],
  greet: (link) => link.send({ info: "Welcome" }),
  hear(link, { op, args: [topic] }) {
    const [table, symbol] = topic.split(":");
    if (isUnlisted(symbol)) return link.send({ status: 400, error: "Unknown or expired symbol." });
    if (op === "subscribe" && link.streams.has(topic)) return link.breach("You are already subscribed to this topic");
    link.streams[op === "subscribe" ? "add" : "delete"](topic);
    link.send({ success: true, [op]: topic });
    if (op !== "subscribe" || table !== "orderBookL2") return;
    const data = bitmexRows(symbol, link.venue.book(symbol).sides).map(({ row }) => row);
    link.send({ table, action: "partial", filter: { symbol }, data });
  },
  trades: (symbol, id) => bitmexFrame("trade", symbol, { side: "Sell", size: 2.25, price: "#1.50", trdMatchID: `${id}` }),
  ticker: (symbol) => bitmexFrame("quote", symbol, { bidPrice: 99.5, askPrice: 101.5 }),
  candles: (symbol) =>
    bitmexFrame("tradeBin1m", symbol, { timestamp: new Date(TIME + 60_000), open: 1.5, high: 3.5, low: 0.5, close: 2.5, volume: 7.25 }),
  book: (symbol, _, changes) => [
    `orderBookL2:${symbol}`,
    ...bitmexRows(symbol, changes).map(({ action, row }) => ({ table: "orderBookL2", action, data: [row] })),
  ],
};

const packed = (value) => deflateRawSync(JSON.stringify(value).replace(/"#([^"]*)"/g, "$1")).toString("base64");
const bittrexCall = (M, payload) => ({ C: "d-1", M: [{ H: "C2", M, A: [packed(payload)] }] });
const bittrexBook = (M, N, { bids, asks }) => {
  const orders = (levels) => levels.map(([price, size]) => ({ TY: Number(size) ? 2 : 1, R: `#${price}`, Q: `#${size}` }));
  return { M, N, Z: orders(bids), S: orders(asks) };
};
const bittrex = {
  kind: "bittrex",
  path: /^\/signalr\/connect\?.*connectionToken=a%2Bb%2F/,
  symbols: ["USD-ABC", "USD-XYZ"],
  rest: (_, { pathname }) => [200, pathname === "/signalr/negotiate" ? { ConnectionToken: "a+b/" } : { Response: "started" }],
  hear(link, { M: method, A: [symbol], I }) {
    const reply = (R) => link.send({ I: `${I}`, R });
    if (isUnlisted(symbol)) return reply(method === "QueryExchangeState" ? null : false);
    if (method === "QueryExchangeState") return reply(packed(bittrexBook(symbol, link.venue.book(symbol).seq, link.venue.book(symbol).sides)));
    link.streams.add(symbol ? `uE:${symbol}` : "uS");
    reply(true);
  },
  // With a nonce that is too old to mean anything to the book.
  trades: (M, FI) => [`uE:${M}`, bittrexCall("uE", { M, N: 1, Z: [], S: [], f: [{ FI, OT: "SELL", R: "#1.50", Q: 2.25, T: TIME }] })],
  ticker: (M) => ["uS", bittrexCall("uS", { D: [{ M, B: 99.5, A: 101.5, l: 2.5, L: 0.5, m: 9 }] })],
  book: (symbol, { seq }, changes) => [`uE:${symbol}`, bittrexCall("uE", bittrexBook(symbol, seq, changes))],
};

const dexFrame = (symbol, stream, data) => [`${symbol}@${stream}`, { stream, data }];
const dex = {
  kind: "binance-dex",
  path: /^\/api\/ws$/,
  symbols: ["ABC_USDT.B-B7C", "XYZ_BNB"],
  sendsWholeBooks: true,
  acceptsAnything: true,
  hear(link, { method, topic, symbols: [symbol] }) {
    link.streams[method === "subscribe" ? "add" : "delete"](`${symbol}@${topic}`);
    if (topic === "marketDepth") link.send(dex.book(symbol, link.venue.book(symbol))[1]);
  },
  trades: (s, id) => dexFrame(s, "trades", [{ s, t: `${id}`, p: "1.50", q: "2.25", T: `#${TIME}000000`, tt: 1 }]),
  ticker: (s) => dexFrame(s, "ticker", { s, b: "99.5", a: "101.5" }),
  candles: (s) => dexFrame(s, "kline_1m", { s, k: KLINE }),
  book: (symbol, book) => dexFrame(symbol, "marketDepth", { symbol, ...book.sides }),
};

const FUTURES = { framesASecond: 10, maxStreams: 200 };
export const SPOT = binance("binance-spot", /^\/stream$/, "/api/v3", { framesASecond: 5, maxStreams: 1024 });
export const USDM = binance("binance-usdm", /^\/(public|market)\/stream$/, "/fapi/v1", FUTURES);
const coinm = binance("binance-coinm", /^\/stream$/, "/dapi/v1", FUTURES);
export const DIALECTS = [SPOT, USDM, coinm, htx, bitstamp, cexio, cexioLegacy, bitmex, bittrex, dex];
export const dialectOf = (kind) => DIALECTS.find((dialect) => dialect.kind === kind);

/** A made-up `aggTrade` frame of Binance's combined stream. */
export function aggTrade(symbol, id) {
  const time = 1_700_000_000_000 + id;
  const data = { e: "aggTrade", E: time, s: symbol.toUpperCase(), a: id, p: "1.50", q: "2.000", f: id, l: id, T: time };
  return JSON.stringify({ stream: `${symbol}@aggTrade`, data: { ...data, m: id % 2 === 0, M: true } });
}
