// Calls to Binance, against a stand-in: what is sent, and what comes back.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { generateKeyPairSync } from "node:crypto";
import { test } from "node:test";
import { promisify } from "node:util";

import { MARKETS, methodsOf, startBinanceApi } from "./support/binance-api.js";
import { NO_KEYS, assertError, feed, startTrader } from "./support/exchange.js";
import { BINARY, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { connect } from "./support/signalr.js";

const ORDER = { symbol: "BTCUSDT", side: "BUY", type: "MARKET", quantity: "1" };
const MODIFICATION = { symbol: "BTCUSDT", side: "BUY", quantity: "1", orderId: "7", price: "2" };

async function start(t, options, keys) {
  const venue = await startBinanceApi(t, options);
  const feeds = MARKETS.map((market) => feed(market, `binance-${market}`, venue, keys));
  return { venue, ...(await startTrader(t, feeds.join(""))) };
}

function sample(word) {
  const [, name, list] = word.match(/^\+?(\w+)(\[\w*\])?$/);
  const lists = { "[]": ["A", 2], "[NewOrder]": [{ ...ORDER, newClientOrderId: "a" }], "[ModifyOrder]": [MODIFICATION] };
  return [name, lists[list] ?? (name === "limit" ? "5" : `${name} é&=`)];
}

test("each of the 170 methods arrives with its verb, path, key, signature and every parameter", async (t) => {
  const { venue, call } = await start(t);
  const methods = MARKETS.flatMap(methodsOf);
  assert.equal(methods.length, 170);
  for (const { market, name, verb, path, params: words } of methods) {
    const params = Object.fromEntries(words.map(sample));
    const { status, error, result } = await call(`${market}.${name}`, params);
    assert.equal(status, 200, `${market}.${name}: ${error?.message}`);
    if (name === "GetServerTime") {
      assert.ok(result.serverTime);
      continue;
    }
    const [request, ...more] = venue.requests.splice(0);
    const sent = Object.entries(request.params).filter(([name]) => !["timestamp", "signature"].includes(name));
    const read = sent.map(([name, text]) => [name, text.startsWith("[") ? JSON.parse(text) : text]);
    assert.deepEqual([request.verb, request.path, Object.fromEntries(read), more], [verb, path, params, []]);
  }
});

test("a hub with no configuration lists Binance's methods", async (t) => {
  const hub = await startHub(t, null);
  const response = await fetch(`${hub.http}/api/call`, { method: "POST", body: '{"method":"binance.Methods"}' });
  const { result } = await response.json();
  assert.equal(result.length, methodsOf("spot").length);
  assert.deepEqual(
    result.find(({ name }) => name === "QueryOrder"),
    {
      name: "QueryOrder",
      level: "account",
      request: "GET /api/v3/order",
      max_weight: 4,
      required: ["symbol"],
      one_of: [["orderId", "origClientOrderId"]],
      optional: ["recvWindow"],
    },
  );
});

test("Ed25519 and RSA keys sign calls and the account stream's login", async (t) => {
  for (const [algorithm, type] of [["ed25519", "pkcs8"], ["rsa", "pkcs8"], ["rsa", "pkcs1"]]) {
    const { publicKey, privateKey } = generateKeyPairSync(algorithm, { modulusLength: 2048 });
    const { call, follow } = await start(t, { publicKey }, { api_secret: privateKey.export({ type, format: "pem" }) });
    assert.equal((await call("spot.NewOrder", ORDER)).status, 200);
    await (await follow("spot")).reaches("live");
  }
});

test("numbers pass digit for digit, both ways, and lists as compact JSON", async (t) => {
  const { venue, call, hub, token } = await start(t);
  await call("spot.NewOrder", '{"symbol":"A","side":"B","type":"C","quantity":1e-7,"price":0.10000000000000000010}');
  assert.match(venue.requests.pop().query, /&quantity=0\.0000001&price=0\.10000000000000000010&/);
  await call("usdm.CancelBatchOrders", '{"symbol":"A","orderIdList":[ 9007199254740993, 2 ]}');
  assert.equal(venue.requests.pop().params.orderIdList, "[9007199254740993,2]");
  await call("usdm.NewBatchOrders", '{"batchOrders":[{"symbol":"A","side":"B","type":"C","quantity":1.50}]}');
  assert.match(venue.requests.pop().params.batchOrders, /"quantity":"1\.50","newClientOrderId":"wh\w{32}"/);

  const run = (...words) => promisify(execFile)(BINARY, ["call", "--url", hub.http, "--token", token, ...words]);
  venue.script.push({ body: '{"id":9007199254740993,"price":1.10}' });
  assert.equal((await run("spot.GetPriceTicker", 'symbols=["A", "B"]')).stdout, '{"id":9007199254740993,"price":1.10}\n');
  assert.equal(venue.requests.pop().query, "symbols=%5B%22A%22%2C%22B%22%5D");
  await run("spot.GetTrades", '{"symbol":"a=b","limit":5}');
  assert.equal(venue.requests.pop().query, "symbol=a%3Db&limit=5");
  await assert.rejects(run("spot.GetTrades"), /GetTrades needs `symbol`/);
});

test("the venue's own error comes back with its code", async (t) => {
  const { venue, call, hub } = await start(t);
  const half = { code: -2021, msg: "Order cancel-replace partially failed.", data: { cancelResult: "SUCCESS" } };
  venue.script.push({ status: 409, body: half }, { status: 400, body: { code: -1121, msg: "Invalid symbol." } });
  const { status, error } = await call("spot.CancelReplaceOrder", { ...ORDER, cancelReplaceMode: "X", cancelOrderId: 1 });
  assert.deepEqual([status, error.code, error.data], [422, -2021, half]);
  const { connection } = await connect(t, hub);
  await assert.rejects(connection.invoke("Call", "spot.GetTrades", { symbol: "X" }), /Invalid symbol\. \(code -1121\)/);

  venue.script.push({ body: { code: 200, msg: "success" } }, { status: 403, body: "<html>" });
  assert.equal((await call("usdm.CancelAllOpenOrders", { symbol: "A" })).result.code, 200);
  assertError(await call("spot.NewOrder", ORDER), 422, /the venue answered 403/);
});

test("identical public calls in flight share one request, and no others do", async (t) => {
  const { venue, hub, token } = await start(t);
  const { connection } = await connect(t, hub, { accessTokenFactory: () => token });
  const held = [];
  venue.script.push(...Array(6).fill((response) => held.push(response)));
  const calls = [
    ...Array(20).fill(["GetTrades", { symbol: "A", limit: 1 }]),
    ["GetTrades", { limit: 1, symbol: "A" }],
    ["GetTrades", { symbol: "B", limit: 1 }],
    ...Array(2).fill(["GetAccountInformation", {}]),
    ...Array(2).fill(["NewOrder", { ...ORDER, newClientOrderId: "same" }]),
  ].map(([name, params]) => connection.invoke("Call", `spot.${name}`, params));
  await until(() => held.length === 6, "six requests");
  held.forEach((response, index) => response.end(String(index)));
  const results = await Promise.all(calls);
  assert.deepEqual([new Set(results.slice(0, 21)).size, new Set(results).size, venue.requests.length], [1, 6, 6]);
  assert.ok((await connection.invoke("Call", "spot.GetTrades", { symbol: "A", limit: 1 })).path);
});

test("a skewed clock is measured; when it jumps, a read is sent again and an order is not", async (t) => {
  const { venue, call } = await start(t, { skew: -90_000 });
  assert.equal((await call("spot.NewOrder", ORDER)).status, 200);
  venue.skew = 90_000;
  assert.equal((await call("spot.GetAccountInformation")).status, 200);
  assert.equal(venue.requests.splice(0).length, 3);
  venue.skew = 0;
  assert.equal((await call("spot.NewOrder", ORDER)).error.code, -1021);
  assert.equal(venue.requests.length, 1);
  assert.equal((await call("spot.NewOrder", ORDER)).status, 200);
});

test("a venue that tells neither its time nor the weight can still be called", async (t) => {
  const { call } = await start(t, { hasClock: false });
  assert.equal((await call("coinm.NewOrder", ORDER)).status, 200);
});

test("market calls stop short of the weight limit, which both futures share, and leave room for orders", async (t) => {
  const { venue, call } = await start(t, { hasClock: false });
  const statuses = [];
  for (let n = 0; n < 14; n++) {
    statuses.push((await call(`${n % 2 ? "usdm" : "coinm"}.GetHistoricalTrades`, { symbol: "A" }, null)).status);
  }
  assert.deepEqual(statuses, [...Array(9).fill(200), ...Array(5).fill(429)]);
  assert.equal(venue.used.futures, 1800);
  assert.equal((await call("usdm.CancelAllOpenOrders", { symbol: "A" })).status, 200);
  assert.equal((await call("spot.Ping")).status, 200);
});

test("the venue's own counts of weight and orders are heeded", async (t) => {
  const { venue, call } = await start(t);
  venue.used.spot = 5000;
  assert.equal((await call("spot.Ping")).status, 200);
  assertError(await call("spot.Ping"), 429, /nothing was sent; try again in \d+ s/);

  venue.script.push({ headers: { "X-MBX-ORDER-COUNT-1M": 1200 }, body: {} });
  assert.equal((await call("usdm.NewOrder", ORDER)).status, 200);
  assertError(await call("coinm.NewOrder", ORDER), 429, /nothing was sent/);
  assert.equal((await call("coinm.CancelOrder", { symbol: "A", orderId: 1 })).status, 200);
});

test("after 429 or 418 nothing is sent until Retry-After has passed", async (t) => {
  const { venue, call } = await start(t, {}, NO_KEYS);
  for (const status of [429, 418]) {
    venue.script.push({ status, headers: { "retry-after": 1 }, body: { code: -1003, msg: "Too much." } });
    assertError(await call("usdm.Ping"), 429, new RegExp(`answered ${status}.*in 1 s.*-1003`));
    await until(async () => (await call("coinm.Ping")).status === 200, "the pause to end");
  }
  venue.script.push({ status: 418 });
  assertError(await call("spot.Ping"), 429, /in 120 s/);
  assertError(await call("spot.Ping"), 429, /nothing was sent/);
});

test("a 429 for too many orders stops new orders, but not cancels", async (t) => {
  const { venue, call } = await start(t);
  venue.script.push({ status: 429, body: { code: -1015, msg: "Too many new orders." } });
  assertError(await call("spot.NewOrder", ORDER), 429, /-1015/);
  assertError(await call("spot.NewOrder", ORDER), 429, /nothing was sent/);
  assert.equal((await call("spot.CancelAllOpenOrders", { symbol: "A" })).status, 200);
});
