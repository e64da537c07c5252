// The rules that keep money and keys safe.

import assert from "node:assert/strict";
import { test } from "node:test";

import { methodsOf, startBinanceApi } from "./support/binance-api.js";
import { KEY, NO_KEYS, assertError, assertNoSecrets, feed, startTrader } from "./support/exchange.js";
import { TOKENS } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { connect } from "./support/signalr.js";

const ORDER = { symbol: "BTCUSDT", side: "BUY", type: "MARKET", quantity: "1" };

async function start(t, { keys, more = "", base, log } = {}) {
  const venue = await startBinanceApi(t);
  const feeds = feed("spot", "binance-spot", venue, keys) + feed("usdm", "binance-usdm", venue, keys);
  return { venue, ...(await startTrader(t, feeds + more, base, log)) };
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
    { status: 409, body: "Conflict" },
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

test("only the 503s that futures document as failures are known to have had no effect", async (t) => {
  const { venue, call } = await start(t, { more: "[breaker]\nfailures = 0\nfailure_percent = 0" });
  const unavailable = { code: -1001, msg: "Service Unavailable." };
  const throttled = { code: -1008, msg: "Request throttled by system-level protection." };
  for (const [market, status, body, expected] of [
    ["usdm", 503, unavailable, 422],
    ["usdm", 503, { code: -1001, msg: "Internal error; unable to process your request. Please try again." }, 422],
    ["usdm", 503, throttled, 422],
    ["usdm", 503, { code: -1001, msg: "Unknown error, please check your request or try again later." }, 504],
    ["usdm", 503, { ...unavailable, code: -1007 }, 504],
    ["usdm", 503, "<html>Service Unavailable.</html>", 504],
    ["usdm", 500, unavailable, 504],
    ["spot", 503, unavailable, 504],
    ["spot", 503, throttled, 504],
  ]) {
    venue.script.push({ status, body });
    const outcome = await call(`${market}.NewOrder`, ORDER);
    assert.deepEqual([outcome.status, venue.requests.splice(0).length], [expected, 1], `${market} ${JSON.stringify(body)}`);
    if (expected === 422) assert.equal(outcome.error.code, body.code);
  }
});

test("a 429 does not hide that an order may have taken effect, or that half of it has", async (t) => {
  const { venue, call } = await start(t);
  venue.script.push({ status: 429, body: { code: -1007, msg: "Timeout waiting for response from backend server." } });
  assertError(await call("usdm.NewOrder", ORDER), 504, /^outcome unknown: .*newClientOrderId/);

  const body = { code: -2021, msg: "Partially failed.", data: { cancelResult: "SUCCESS", newOrderResult: "FAILURE" } };
  venue.script.push({ status: 429, body });
  const replacing = { ...ORDER, cancelReplaceMode: "ALLOW_FAILURE", cancelOrderId: 1 };
  const { status, error } = await call("spot.CancelReplaceOrder", replacing);
  assert.deepEqual([status, error.code, error.data], [422, -2021, body]);
  assertError(await call("spot.NewOrder", ORDER), 429, /nothing was sent/);
  assert.equal((await call("spot.CancelAllOpenOrders", { symbol: "A" })).status, 200);
});

test("an order's outcome is logged though its caller has left, or the hub is stopping", async (t) => {
  const { venue, hub, token } = await start(t);
  const [held, leaving] = [[], new AbortController()];
  for (const newClientOrderId of ["first", "second"]) {
    venue.script.push((response) => held.push(response));
    const body = JSON.stringify({ method: "spot.NewOrder", params: { ...ORDER, newClientOrderId } });
    const headers = { authorization: `Bearer ${token}` };
    fetch(`${hub.http}/api/call`, { method: "POST", headers, body, signal: leaving.signal }).catch(() => {});
    await until(() => venue.script.length === 0, "the order");
  }
  leaving.abort();
  held[0].end("{}");
  await until(() => /trade call done.*first/.test(hub.output()), "the first outcome");
  hub.child.kill("SIGTERM");
  await until(() => /trade call in doubt.*hub is stopping.*second/.test(hub.output()), "the second outcome");
  assert.equal(venue.requests.length, 2);
});

test("failing market data does not keep the venue's time from a cancel", async (t) => {
  const { venue, call } = await start(t, { more: "[breaker]\nfailures = 1" });
  venue.skew = 90_000;
  venue.script.push({ status: 500 });
  assert.equal((await call("spot.Ping")).status, 502);
  assertError(await call("spot.Ping"), 503, /is open/);
  assert.equal((await call("spot.CancelAllOpenOrders", { symbol: "A" })).status, 200);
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

test("a trade call that a grant or a limit stops is logged too, however quiet the log", async (t) => {
  const more = "[rpc]\ncalls_in_flight = 1\ncalls_per_connection = 1";
  const { venue, call, hub, token } = await start(t, { more, log: "error" });
  assert.equal((await call("spot.GetAccountInformation", {}, null)).status, 403);
  for (const as of [null, await hub.token({ sub: "bob" })]) assert.equal((await call("spot.NewOrder", ORDER, as)).status, 403);

  const { connection } = await connect(t, hub, { accessTokenFactory: () => token });
  venue.script.push(() => {});
  connection.invoke("Call", "spot.Ping", {}).catch(() => {});
  await until(() => venue.script.length === 0, "a call in flight");
  assertError(await call("spot.NewOrder", ORDER), 503, /too many calls/);
  await connection.send("Call", "spot.NewOrder", ORDER);

  await until(() => hub.output().includes("at most 1 calls"), "the last audit line");
  const lines = [...hub.output().matchAll(/audit: trade call refused caller="(.*)" method="(.*?)"/g)];
  assert.deepEqual(lines.map((line) => line.slice(1)), ["(anonymous)", "bob", "ann", "ann"].map((who) => [who, "spot.NewOrder"]));
});
