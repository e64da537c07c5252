// The circuit breaker, as callers and admins see it.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { startBinanceApi } from "./support/binance-api.js";
import { assertError, feed, startTrader } from "./support/exchange.js";
import { BINARY, OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { App, serve } from "./support/pusher.js";

const ORDER = { symbol: "A", side: "BUY", type: "MARKET", quantity: "1", newClientOrderId: "same" };

async function start(t, settings) {
  const venue = await startBinanceApi(t);
  return { venue, ...(await startTrader(t, `${feed("b", "binance-spot", venue)}[breaker]\n${settings}`)) };
}

/** Resolves to a function that asks `/api/breakers` as an admin. */
async function adminOf(hub) {
  const flags = ["token", "--config", join(hub.folder, "wirehub.toml"), "--sub", "root", "--admin"];
  const headers = { authorization: `Bearer ${(await promisify(execFile)(BINARY, flags)).stdout.trim()}` };
  return async (path = "") => (await fetch(`${hub.http}/api/breakers${path}`, { method: path ? "POST" : "GET", headers })).json();
}

test("failures open a circuit, callers' mistakes do not, and a trial closes it", async (t) => {
  const { venue, call, hub } = await start(t, "failures = 2\ncooldown_seconds = 2");
  venue.script.push(...[400, 400, 400, 500, 503].map((status) => ({ status })));
  for (const status of [422, 422, 422, 502, 502]) assert.equal((await call("b.Ping")).status, status);
  assertError(await call("b.Ping"), 503, /the circuit "feed.b.rest" is open/);
  assert.equal(venue.requests.length, 5);
  assert.equal((await call("b.CancelAllOpenOrders", { symbol: "A" })).status, 200);

  await until(async () => (await call("b.Ping")).status === 200, "a trial");
  const metrics = await (await fetch(`${hub.http}/metrics`)).text();
  for (const [name, value] of Object.entries({ state: 0, failures_total: 2, ignored_total: 3, openings_total: 1 })) {
    assert.ok(metrics.includes(`wirehub_breaker_${name}{key="feed.b.rest"} ${value}\n`), name);
  }
});

test("an admin holds a circuit open and resets it; only market data has a fallback, marked stale", async (t) => {
  const { venue, call, hub, token } = await start(t, "fallback = true");
  const admin = await adminOf(hub);
  const calls = [["b.GetTrades", { symbol: "A" }], ["b.GetAccountInformation"], ["b.NewOrder", ORDER]];
  for (const [method, params] of calls) assert.equal((await call(method, params)).status, 200);
  for (const [method, path] of [["GET", ""], ["POST", "/feed.b.rest/open"]]) {
    assert.equal((await fetch(`${hub.http}/api/breakers${path}?access_token=${token}`, { method })).status, 403);
  }
  assert.equal((await admin("/nothing/open")).error.code, 404);
  for (const key of ["rest", "private"]) assert.equal((await admin(`/feed.b.${key}/open`)).state, "held-open");

  const { stale, age_millis, result } = (await call(...calls[0])).result;
  assert.deepEqual([stale, typeof age_millis, result], [true, "number", { path: "/api/v3/trades" }]);
  for (const other of [["b.GetTrades", { symbol: "B" }], ...calls.slice(1)]) assertError(await call(...other), 503, /is open/);
  assert.equal(venue.requests.length, 3);
  assert.equal((await admin()).find(({ key }) => key === "feed.b.rest").fallbacks, 1);

  await admin("/feed.b.rest/reset");
  assert.deepEqual((await call(...calls[0])).result, { path: "/api/v3/trades" });
});

test("webhooks wait while their circuit is open, and none is lost", async (t) => {
  const statuses = [];
  const url = await serve(t, (_request, _body, response) => {
    statuses.push(statuses.length > 0 ? 200 : 500);
    response.writeHead(statuses.at(-1)).end();
  });
  const settings = "[[breaker.keys]]\nmatch = 'webhook.*'\nfailures = 1\ncooldown_seconds = 3600";
  const hub = await startHub(t, `${OPEN}webhook_url = "${url}"\n${settings}`);
  const admin = await adminOf(hub);
  (await new App(t, hub).connect()).subscribe("room");
  await until(async () => (await admin()).find(({ key }) => key === "webhook.app-id").rejections, "a retry to be held back");
  assert.deepEqual(statuses, [500]);
  await admin("/webhook.app-id/reset");
  await until(() => statuses[1] === 200, "the webhook");
});
