// The rules that keep money and keys safe.

import assert from "node:assert/strict";
import { test } from "node:test";

import { methodsOf, startBinanceApi } from "./support/binance-api.js";
import { KEY, NO_KEYS, assertError, assertNoSecrets, feed, startTrader } from "./support/exchange.js";
import { TOKENS } from "./support/hub.js";
import { until } from "./support/inbox.js";

const ORDER = { symbol: "BTCUSDT", side: "BUY", type: "MARKET", quantity: "1" };

async function start(t, { keys, more = "", base } = {}) {
  const venue = await startBinanceApi(t);
  const feeds = feed("spot", "binance-spot", venue, keys) + feed("usdm", "binance-usdm", venue, keys);
  return { venue, ...(await startTrader(t, feeds + more, base)) };
}

test("`#` opens market data only, and an anonymous client gets no more whatever its grant", async (t) => {
  const { venue, call, hub } = await start(t, { base: `${TOKENS}[auth.anonymous]\ncall = ["spot.*", "usdm.*"]` });
  const wide = await hub.token({ call: ["#", "*.*", "*.NewOrder"] });
  for (const { market, name, level } of ["spot", "usdm"].flatMap(methodsOf)) {
    if (level === "market") continue;
    assertError(await call(`${market}.${name}`, {}, wide), 403, /not allowed to call/);
    assertError(await call(`${market}.${name}`, {}, null), 403, /anonymous clients get only market data/);
  }
  assert.deepEqual(venue.used, { spot: 0, futures: 0 });
  for (const token of [wide, null]) assert.equal((await call("spot.Ping", {}, token)).status, 200);
});

test("trading is off unless it is turned on, and account calls need a key", async (t) => {
  const { venue, call } = await start(t, { keys: { trading: undefined } });
  for (const { market, name, level, verb } of ["spot", "usdm"].flatMap(methodsOf)) {
    assert.equal(level === "trade", verb !== "GET" && !name.endsWith("ListenKey"), name);
    if (level === "trade") assertError(await call(`${market}.${name}`), 403, /`trading = true`/);
  }
  assert.deepEqual(venue.requests, []);
  assert.equal((await call("spot.GetAccountInformation")).status, 200);

  const keyless = await start(t, { keys: NO_KEYS });
  assertError(await keyless.call("spot.GetAccountInformation"), 403, /no `api_key`/);
  assertError(await keyless.call("usdm.GetHistoricalTrades", { symbol: "A" }), 503, /no `api_key`/);
  assert.deepEqual(keyless.venue.requests, []);
});

test("no parameter can change the path or another parameter", async (t) => {
  const { venue, call } = await start(t);
  assertError(await call("spot.NewOrder", { ...ORDER, side: undefined }), 400, /needs `side`/);
  for (const name of ["signature", "timestamp", "quantity=9&x", "Symbol"]) {
    assertError(await call("spot.NewOrder", { ...ORDER, [name]: "1" }), 400, /has no parameter/);
  }
  assert.deepEqual(venue.requests, []);

  for (const symbol of ["A&quantity=9", "../../account?x=#", "A\r\nX-Other: 1", "%26 +'\u0000"]) {
    assert.equal((await call("spot.NewOrder", { ...ORDER, symbol })).status, 200);
    const { path, params } = venue.requests.pop();
    assert.deepEqual([path, params.symbol, params.quantity, Object.keys(params).length], ["/api/v3/order", symbol, "1", 7]);
  }
});

test("an order in doubt is sent once, and the caller gets its id", async (t) => {
  const { venue, call } = await start(t, {
    more: "[rpc]\ntimeout_seconds = 2\n[breaker]\nfailures = 0\nfailure_percent = 0\nfallback = true",
  });
  assert.equal((await call("spot.NewOrder", ORDER)).status, 200);
  venue.requests.length = 0;
  for (const answer of [
    () => {},
    (response) => response.destroy(),
    { status: 500 },
    { status: 503, body: { code: -1008, msg: "Overloaded." } },
    { status: 408 },
    { status: 400, body: { code: -1007, msg: "Timeout waiting for response from backend server." } },
    { status: 200, body: '{"orderId":' },
    { status: 307, headers: { location: "/api/v3/order/test" } },
  ]) {
    venue.script.push(answer);
    const outcome = await call("spot.NewOrder", ORDER);
    const [{ params }, ...again] = venue.requests.splice(0);
    assertError(outcome, 504, new RegExp(`^outcome unknown: .*newClientOrderId "${params.newClientOrderId}"`));
    assert.deepEqual(again, []);
  }

  venue.script.push({ status: 502 }, { status: 502 });
  const batchOrders = ["one", "two"].map((newClientOrderId) => ({ ...ORDER, newClientOrderId }));
  assertError(await call("usdm.NewBatchOrders", { batchOrders }), 504, /"one", newClientOrderId "two"/);
  assertError(await call("spot.CancelOrder", { symbol: "A", orderId: 7 }), 504, /look it up by orderId 7/);
});

test("an order that could not leave is known not to have been placed", async (t) => {
  const { venue, call } = await start(t);
  venue.stop();
  assertError(await call("spot.NewOrder", ORDER), 503, /^nothing was sent/);
});

test("each trade call is in the log with its caller, and no secret is anywhere", async (t) => {
  const { venue, call, hub } = await start(t);
  const { listenKey } = (await call("usdm.CreateListenKey")).result;
  const quoting = (status) => (response, request) =>
    response.writeHead(status).end(JSON.stringify({ code: -1100, msg: `${request.url} ${KEY} ${listenKey}` }));
  venue.script.push({ body: {} }, quoting(400), quoting(500), (response) => response.destroy());
  const answers = [];
  for (const id of ["a\nforged", "b", "c", "d"]) answers.push(await call("usdm.NewOrder", { ...ORDER, newClientOrderId: id }));
  await call("usdm.NewOrder", {});

  await until(() => hub.output().includes("trade call refused"), "the last audit line");
  const lines = [...hub.output().matchAll(/audit: trade call (.*) caller="ann" method="usdm.NewOrder" detail=(.*)/g)];
  const [stages, details] = [1, 2].map((group) => lines.map((line) => line[group]));
  assert.equal(stages.join(), "begun,done,begun,failed,begun,in doubt,begun,in doubt,refused");
  assert.match(details[0], /BTCUSDT.*forged/);
  assert.match(answers[1].error.message, /signature=<secret> <secret> <secret>/);
  await assertNoSecrets(hub, answers, [listenKey, ...venue.signatures]);
});
