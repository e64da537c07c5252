// CEX.IO's calls and account events, in both of its APIs, against a stand-in.

import assert from "node:assert/strict";
import { test } from "node:test";

import { KEY, NO_KEYS, assertError, assertNoSecrets, feed, hmac, serve, startTrader } from "./support/exchange.js";
import { Inbox, until } from "./support/inbox.js";

const PAIR = ["BTC", "USD"];
const ORDER = { pair: PAIR, type: "buy", amount: "0.10", price: "2.50" };

/** The venue answers with what it was asked, unless `held` is set: then requests wait in it. */
async function start(t, kind, keys, more = "") {
  const venue = { frames: [], signatures: [], held: null };
  const address = await serve(t, undefined, (socket, { url }) => {
    let isLoggedIn = false;
    socket.say({ e: "connected" });
    socket.on("message", (text) => {
      const { e, oid, data, auth } = JSON.parse(text);
      const answer = (data, ok = "ok") => socket.say({ e: e.replace("-", "_"), oid, data, ok });
      venue.frames.push({ url, e, data });
      if (e === "auth") {
        const isFresh = Math.abs(auth.timestamp - Date.now() / 1000) < 20;
        isLoggedIn = isFresh && auth.key === KEY && auth.signature === hmac(`${auth.timestamp}${KEY}`);
        venue.socket = socket;
        venue.signatures.push(auth.signature);
        socket.say({ e, data: isLoggedIn ? { ok: "ok" } : { error: `Invalid signature ${auth.signature} for ${auth.key}` } });
      } else if (e === "ping") socket.say({ e: "pong" });
      else if (e === "pong") return;
      else if (e === "trade_subscribe") socket.say({ e, oid, data, ok: "ok" });
      else if (!isLoggedIn && !url.endsWith("-public")) answer({ error: "Please Login" }, "error");
      else if (venue.held) venue.held.push(Object.assign(answer, { data }));
      else answer({ url, e, data });
    });
  });
  return { venue, ...(await startTrader(t, feed("cex", kind, address, keys) + more)) };
}

test("each legacy call goes out under the venue's name, after one login", async (t) => {
  const { venue, call } = await start(t, "cexio-legacy");
  const position = { pair: PAIR, symbol: "BTC", amount: 1, leverage: 2, ptype: "long", eoprice: "3", anySlippage: true };
  for (const [name, e, params, data = params] of [
    ["GetTicker", "ticker", { pair: PAIR }, PAIR],
    ["GetBalance", "get-balance", {}],
    ["GetOpenOrders", "open-orders", { pair: PAIR }],
    ["GetArchivedOrders", "archived-orders", { pair: PAIR, limit: 6 }],
    ["GetOrder", "get-order", { order_id: "1" }],
    ["PlaceOrder", "place-order", ORDER],
    ["CancelOrder", "cancel-order", { order_id: "1" }],
    ["CancelReplaceOrder", "cancel-replace-order", { ...ORDER, order_id: "1" }],
    ["OpenPosition", "open-position", position],
    ["GetPosition", "get-position", { id: 1 }],
    ["GetOpenPositions", "open-positions", { pair: PAIR }],
    ["ClosePosition", "close-position", { id: 1 }],
  ]) {
    assert.deepEqual((await call(`cex.${name}`, params)).result, { url: "/ws/", e, data });
  }
  venue.socket.say({ e: "ping" });
  await until(() => venue.frames.at(-1).e === "pong", "a pong");
  assert.equal(venue.frames.filter(({ e }) => e === "auth").length, 1);
});

test("in the current API, market calls need no login, and orders get an id and a time", async (t) => {
  const { venue, call } = await start(t, "cexio");
  const ticker = { url: "/api/spot/ws-public", e: "get_ticker", data: { pairs: ["BTC-USD"] } };
  assert.deepEqual((await call("cex.GetTicker", ticker.data, null)).result, ticker);
  assert.deepEqual(venue.frames, [ticker]);

  const order = { currency1: "BTC", currency2: "USD", side: "BUY", orderType: "Market", amountCcy1: "0.10" };
  assertError(await call("cex.PlaceOrder", order, null), 403, /not allowed/);
  const { url, e, data } = (await call("cex.PlaceOrder", order)).result;
  const { clientOrderId, timestamp, ...rest } = data;
  assert.deepEqual([url, e, rest], ["/api/spot/ws", "do_my_new_order", order]);
  assert.ok(clientOrderId && Math.abs(timestamp - Date.now()) < 60_000);
  assert.deepEqual((await call("cex.GetArchivedOrders")).result.data, { archived: true });

  const statuses = [];
  for (let n = 0; n < 12; n++) statuses.push((await call("cex.GetBalance")).status);
  assert.deepEqual(statuses.slice(9), [200, 429, 429]);
  assert.equal((await call("cex.CancelOrder", { clientOrderId })).status, 200);
  await until(() => venue.frames.some((frame) => frame.e === "ping"), "the client's ping");
  assert.equal((await (await start(t, "cexio", NO_KEYS)).call("cex.GetServerTime")).status, 200);
});

test("answers find their callers in any order, and events go to the account's channels", async (t) => {
  const { venue, call, follow } = await start(t, "cexio-legacy");
  const { events } = await follow("cex");
  venue.held = new Inbox();
  const calls = ["1", "2", "3"].map((order_id) => call("cex.GetOrder", { order_id }));
  for (const answer of (await venue.held.take(3)).reverse()) {
    if (answer.data.order_id === "2") answer({ error: "Order not found" }, "error");
    else answer(answer.data.order_id);
  }
  const answers = await Promise.all(calls);
  assert.deepEqual(answers.map(({ result, error }) => result ?? error.message), ["1", "Order not found", "3"]);
  venue.socket.send('{"e":"tx","data":{"amount":0.80000000}}');
  assert.deepEqual(await events.next(), ["tx", '{"e":"tx","data":{"amount":0.80000000}}']);
});

test("an order without an answer is in doubt, and is not sent on the next connection", async (t) => {
  const { venue, call } = await start(t, "cexio-legacy", {}, "[rpc]\ntimeout_seconds = 2");
  venue.held = new Inbox();
  assertError(await call("cex.CancelOrder", { order_id: "5" }), 504, /outcome unknown.*in time.*order_id "5"/);
  const placing = call("cex.PlaceOrder", ORDER);
  await venue.held.take(2);
  venue.socket.terminate();
  assertError(await placing, 504, /outcome unknown: the connection ended/);
  venue.held = null;
  await until(async () => (await call("cex.GetBalance")).status === 200, "a new connection");
  assert.deepEqual(venue.frames.map(({ e }) => e), ["auth", "cancel-order", "place-order", "auth", "get-balance"]);
});

test("after a refused login nothing is sent, and the caller learns why", async (t) => {
  const { venue, call, hub } = await start(t, "cexio-legacy", { api_secret: "a-wrong-secret" });
  const answer = await call("cex.PlaceOrder", ORDER);
  assertError(answer, 503, /nothing was sent: the login was refused: "Invalid signature/);
  assert.ok(venue.frames.every(({ e }) => e === "auth"));
  await assertNoSecrets(hub, answer, venue.signatures);
});

test("a login for market data that is refused does not show the key in the feed's status", async (t) => {
  const { venue, hub } = await start(t, "cexio-legacy", { api_secret: "a-wrong-secret", pin: ["book.a-b"] });
  await until(() => hub.output().includes("refused the login: Invalid signature"), "the status");
  await assertNoSecrets(hub, [], venue.signatures);
});

test("subscriptions and calls share one budget, which keeps room for an order", async (t) => {
  const pin = Array.from({ length: 70 }, (_, n) => `trades.a${n}-b`);
  const { venue, call } = await start(t, "cexio", { pin });
  const subscriptions = () => venue.frames.filter(({ e }) => e === "trade_subscribe").length;
  await until(() => subscriptions() >= 54, "the subscriptions' share");
  assertError(await call("cex.GetServerTime"), 429, /nothing was sent/);
  assert.equal((await call("cex.CancelOrder", { orderId: 1 })).status, 200);
  assert.equal(subscriptions(), 54);
});
