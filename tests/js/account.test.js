// Binance's account streams, against a stand-in.

import assert from "node:assert/strict";
import { test } from "node:test";

import { startBinanceApi } from "./support/binance-api.js";
import { NO_KEYS, assertError, assertNoSecrets, feed, startTrader } from "./support/exchange.js";
import { listen, refusalOf } from "./support/feeds.js";

async function start(t, market, keys, options) {
  const venue = await startBinanceApi(t, options);
  return { venue, ...(await startTrader(t, feed("b", `binance-${market}`, venue, keys))) };
}

test("spot events reach only those whose grant spells out the account", async (t) => {
  const { venue, hub, follow } = await start(t, "spot", {}, { skew: 60_000 });
  assert.match(await refusalOf(hub, "b.account.executionReport"), /not allowed/);
  const { messages } = await listen(t, hub, "#", "b/#");
  assert.equal(venue.used.spot, 0);

  const { events, reaches, heard } = await follow("b");
  await reaches("live");
  const socket = await venue.streams.next();
  const report = '{"e":"executionReport","i":9007199254740993,"p":"0.10"}';
  socket.send(`{"subscriptionId":0,"event":${report}}`);
  for (const e of ["somethingNew", "status", "a.#"]) socket.say({ event: { e } });
  assert.deepEqual(await events.next(), ["executionReport", report]);
  assert.deepEqual((await events.take(3)).map(([name]) => name), ["somethingNew", "other", "other"]);

  await hub.publish("marker", "end");
  for (let topic; topic !== "marker"; ) assert.doesNotMatch(({ topic } = await messages.next()).topic, /account/);

  socket.say({ event: { e: "serverShutdown" } });
  await reaches("down", /shutting down/);
  await reaches("live");
  assert.equal(new Set(venue.signatures).size, 2);
  await assertNoSecrets(hub, heard, venue.signatures);
});

test("one event can be named; a wrong name, or a feed with no key, is refused", async (t) => {
  const subscribe = ({ hub, token }, event) =>
    fetch(`${hub.http}/api/subscribe?channel=b.account.${event}&access_token=${token}`);
  const trader = await start(t, "spot");
  assert.match(await (await subscribe(trader, "orders")).text(), /executionReport.*but not/);
  const stream = (await subscribe(trader, "balanceUpdate")).body.getReader();
  (await trader.venue.streams.next()).say({ event: { e: "balanceUpdate", d: "1.50" } });
  for (let text = ""; !text.includes('"d":"1.50"'); ) text += Buffer.from((await stream.read()).value);
  await stream.cancel();
  assert.match(await (await subscribe(await start(t, "spot", NO_KEYS), "balanceUpdate")).text(), /needs the feed's `api_key`/);
});

test("a refused login and a silent link show in the status", async (t) => {
  const wrong = await start(t, "spot", { api_secret: "a-wrong-secret" });
  const { reaches, heard } = await wrong.follow("b");
  await reaches("down", /login was refused.*-1022/);
  await assertNoSecrets(wrong.hub, heard, wrong.venue.signatures);

  const { venue, follow } = await start(t, "coinm", { silence_seconds: 2 });
  const account = await follow("b");
  (await venue.streams.next()).pause();
  await account.reaches("stale", /nothing heard/);
  await account.reaches("live");
});

test("spot's account socket and its calls heed each other's rate limit", async (t) => {
  const calling = await start(t, "spot");
  calling.venue.script.push({ status: 418, headers: { "retry-after": 600 } });
  assertError(await calling.call("b.Ping"), 429, /answered 418/);
  await (await calling.follow("b")).reaches("down", /rate limit is reached, so nothing was sent; next attempt in [56]\d\d/);

  const { venue, call, follow } = await start(t, "spot", {}, { loginPauses: [600], skew: -300_000 });
  await (await follow("b")).reaches("down", /-1003.*next attempt in (599|600)/);
  assertError(await call("b.Ping"), 429, /nothing was sent/);
  assert.deepEqual(venue.requests, []);
});

test("spot's account socket waits for weight", async (t) => {
  const { venue, call, follow } = await start(t, "spot");
  venue.used.spot = 5998;
  assert.equal((await call("b.Ping")).status, 200);
  await (await follow("b")).reaches("down", /rate limit is reached/);
  assert.equal(venue.used.spot, 5999);
});

for (const market of ["usdm", "coinm"]) {
  test(`a ${market} listen key that expires or is closed is replaced, and never shown`, async (t) => {
    const { venue, hub, follow, call } = await start(t, market);
    const { events, reaches, heard } = await follow("b");
    (await venue.streams.next()).say({ e: "listenKeyExpired", listenKey: venue.expireListenKey() });
    await reaches("down", /listen key has expired/);
    await venue.streams.next();
    await call("b.CloseListenKey");
    await reaches("down", /closed the listen key/);
    (await venue.streams.next()).say({ e: "ORDER_TRADE_UPDATE", listenKey: venue.listenKeys.at(-1) });
    assert.deepEqual(await events.next(), ["ORDER_TRADE_UPDATE", '{"e":"ORDER_TRADE_UPDATE","listenKey":"<secret>"}']);
    assert.equal(venue.listenKeys.length, 3);
    await assertNoSecrets(hub, heard, venue.listenKeys);
  });
}
