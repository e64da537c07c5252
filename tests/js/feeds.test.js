// A live feed's channels and streams, against a stand-in for Binance.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { connect, PROTOCOLS } from "./support/clients.js";
import { capturedFrames, listen, refusalOf, tradesIn, watchStatus, WITH_CAPTURE, withFeed } from "./support/feeds.js";
import { aggTrade, SPOT } from "./support/dialects.js";
import { startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { startVenue } from "./support/venue.js";

async function start(t, keys = {}, options = {}) {
  const binance = await startVenue(t, SPOT, options);
  return { binance, hub: await startHub(t, withFeed({ url: binance.url, linger_seconds: 1, ...keys })) };
}

async function everyProtocolGetsEveryTradeAcrossACut(t, frames, symbol) {
  const { binance, hub } = await start(t);
  const stream = `${symbol}@aggTrade`;
  const subscribers = [];
  for (const [index, protocol] of PROTOCOLS.entries()) {
    const channel = `binance.trades.${index % 2 ? symbol.toUpperCase() : symbol}`;
    const client = await connect(t, hub, protocol);
    await client.subscribe(channel);
    subscribers.push({ protocol, channel, client });
  }

  const middle = Math.floor(frames.length / 2);
  const first = await binance.linkWith(stream);
  await first.play(frames.slice(0, middle));
  first.cut();
  await (await binance.linkWith(stream)).play([...frames.slice(middle), aggTrade(symbol, 0)]);

  const trades = tradesIn([...frames, aggTrade(symbol, 0)], symbol);
  for (const { protocol, channel, client } of subscribers) {
    const expected = trades.map((data) => ({ channel, data }));
    assert.deepEqual(await client.messages.take(trades.length), expected, protocol);
  }
  const subscription = { method: "SUBSCRIBE", params: [stream], id: 1 };
  assert.deepEqual(binance.requests, [subscription, subscription]);
}

describe("a Binance feed", { concurrency: true }, () => {
  test("fans a real capture out to every protocol, from one stream and across a cut", WITH_CAPTURE, (t) =>
    everyProtocolGetsEveryTradeAcrossACut(t, capturedFrames(), "dentusdt"));

  test("does the same with made-up trades", (t) => {
    const frames = Array.from({ length: 200 }, (_, index) => aggTrade(index % 3 ? "abcusdt" : "xyzusdt", index + 1));
    return everyProtocolGetsEveryTradeAcrossACut(t, frames, "abcusdt");
  });

  test("keeps an idle status from wildcards, and gives it to those who name it", async (t) => {
    const { binance, hub } = await start(t);
    const isRetained = async () => {
      const { client, messages } = await listen(t, hub, "+/+");
      await client.subscribeAsync("after/that");
      await client.endAsync();
      return messages.items.length > 0;
    };
    assert.equal(await isRetained(), false);

    const { client } = await listen(t, hub);
    const packets = [];
    client.on("message", (_, payload, { retain }) => packets.push([JSON.parse(payload).state, retain]));
    await client.subscribeAsync("binance/status");
    assert.deepEqual(await until(() => packets[0], "the status"), ["down", true]);
    await client.unsubscribeAsync("binance/status");
    await until(async () => !(await isRetained()), "the status to be forgotten");

    await client.subscribeAsync("binance/trades/abc");
    await binance.linkWith("abc@aggTrade");
    assert.equal(await isRetained(), true);
    await client.endAsync();
    await until(async () => !(await isRetained()), "the feed to be idle");
  });

  test("connects for the first subscriber, shares a stream, and closes after the last", async (t) => {
    const { binance, hub } = await start(t);
    const status = await watchStatus(t, hub);
    await status.reaches("down", /idle/);
    const wildcard = await listen(t, hub, "binance/trades/+");
    assert.equal(binance.attempts.length, 0);

    const raw = await listen(t, hub, "binance/raw/ABCUSDT@aggTrade");
    await status.reaches("connecting");
    await status.reaches("live");
    const trades = await listen(t, hub, "binance/trades/abcusdt", "binance/trades/xyzusdt");
    const link = await binance.linkWith("abcusdt@aggTrade", "xyzusdt@aggTrade");
    const data = '{"s":"ABCUSDT", "a":1,"p":"1.50","q":"2","T":5,"m":true,"new":1.0E3}';
    await link.play([`{"stream":"abcusdt@aggTrade","data":${data}}`]);
    assert.deepEqual(await raw.messages.next(), { topic: "binance/raw/ABCUSDT@aggTrade", text: data });
    const text = '{"symbol":"ABCUSDT","id":"1","price":"1.50","size":"2","side":"sell","time":5}';
    for (const { messages } of [trades, wildcard]) {
      assert.deepEqual(await messages.next(), { topic: "binance/trades/abcusdt", text });
    }

    await trades.client.endAsync();
    await binance.linkWith("abcusdt@aggTrade");
    await raw.client.unsubscribeAsync("binance/raw/ABCUSDT@aggTrade");
    await status.reaches("down", /idle/);
    await until(() => binance.links.size === 0, "the upstream connection to close");
    assert.deepEqual(
      binance.requests.map(({ method, params }) => `${method} ${params}`),
      ["SUBSCRIBE abcusdt", "SUBSCRIBE xyzusdt", "UNSUBSCRIBE xyzusdt", "UNSUBSCRIBE abcusdt"].map((start) => `${start}@aggTrade`),
    );

    await raw.client.subscribeAsync("binance/raw/abcusdt@depth@100ms");
    await binance.linkWith("abcusdt@depth@100ms");
  });

  test("keeps a pinned channel flowing", async (t) => {
    const { binance, hub } = await start(t, { pin: ["trades.ABCUSDT"] });
    const link = await binance.linkWith("abcusdt@aggTrade");
    const visitor = await listen(t, hub, "binance/trades/abcusdt", "binance/trades/xyzusdt");
    await binance.linkWith("abcusdt@aggTrade", "xyzusdt@aggTrade");
    await visitor.client.endAsync();
    await binance.linkWith("abcusdt@aggTrade");
    const { messages } = await listen(t, hub, "binance/trades/#");
    await link.play([aggTrade("abcusdt", 7)]);
    assert.equal(JSON.parse((await messages.next()).text).id, "7");
  });

  test("opens a second connection beyond 1,024 streams, within the message rate and the feed's limit", async (t) => {
    const { binance, hub } = await start(t, { max_streams: 1088 }, { pingEvery: 1000 });
    const streams = Array.from({ length: 1088 }, (_, index) => `coin${index}@aggTrade`);
    const clients = [];
    for (let from = 0; from < streams.length; from += 64) {
      clients.push(await listen(t, hub, ...streams.slice(from, from + 64).map((stream) => `binance/raw/${stream}`)));
    }
    assert.match(await refusalOf(hub, "binance.trades.onemore"), /limit of 1088 streams/);
    await listen(t, hub, "binance/trades/coin1000");
    const sizes = () => [...binance.links].map((link) => link.streams.size);
    await until(() => sizes().join() === "1024,64", "two connections");
    assert.ok(binance.requests.length <= 24, `${binance.requests.length} requests`);

    await clients[0].client.endAsync();
    const newcomer = await listen(t, hub);
    await until(() => newcomer.client.subscribeAsync("binance/trades/onemore").catch(() => false), "room");
    await until(() => [...binance.links].some((link) => link.streams.has("onemore@aggTrade") && link.pongsHeard > 0), "the new stream");
    assert.equal(binance.attempts.length, 2, hub.output());
  });

  test("limits one client's channels, and not the next one's", async (t) => {
    const { binance, hub } = await start(t, { max_client_channels: 2 });
    const [greedy, other] = [await connect(t, hub, "signalr"), await connect(t, hub, "signalr")];
    for (const symbol of ["a", "b", "a"]) await greedy.subscribe(`binance.trades.${symbol}`);
    await assert.rejects(greedy.subscribe("binance.trades.c"), /at most 2 channels of this feed/);
    await other.subscribe("binance.trades.d");
    await binance.linkWith("a@aggTrade", "b@aggTrade", "d@aggTrade");
  });

  test("asks the venue nothing for a page that reloads", async (t) => {
    const { binance, hub } = await start(t, { linger_seconds: 60 });
    for (let load = 0; load < 2; load++) {
      const { client, messages } = await listen(t, hub, "binance/book/abc");
      assert.equal(JSON.parse((await messages.next()).text).seq, 1);
      await client.endAsync();
    }
    assert.deepEqual([binance.requests.length, binance.fetches.length], [1, 1]);
  });

  test("refuses a channel that it does not have, and says what it has", async (t) => {
    const { binance, hub } = await start(t);
    assert.match(await refusalOf(hub, "binance.trade.abcusdt"), /has no such channel: it has `trades.SYMBOL`/);
    assert.match(await refusalOf(hub, "binance.raw.abcusdt@aggtrade"), /not a stream of this Binance market/);
    assert.match(await refusalOf(hub, "binance.trades.abc/usdt"), /not a Binance symbol/);
    assert.match(await refusalOf(hub, "binance.raw.!ticker@arr"), /spot has retired `!ticker@arr`: use `!miniTicker@arr`/);
    assert.match(await refusalOf(hub, "binance.raw.!bookTicker"), /spot has retired `!bookTicker`/);
    assert.equal(binance.attempts.length, 0);
  });

  test("names a stream that the venue refuses, and keeps the others", async (t) => {
    const { binance, hub } = await start(t);
    binance.invalid.add("bad@aggTrade");
    const status = await watchStatus(t, hub);
    const { client } = await listen(t, hub, ...["abc", "bad", "xyz"].map((symbol) => `binance/trades/${symbol}`));
    await status.reaches("live", /refused bad@aggTrade: Invalid request/);
    await binance.linkWith("abc@aggTrade", "xyz@aggTrade");
    await client.unsubscribeAsync("binance/trades/bad");
    await status.reaches("live", /^connected$/);
  });

  test("reports an unreadable frame, and goes on", async (t) => {
    const { binance, hub } = await start(t);
    const status = await watchStatus(t, hub);
    const { messages } = await listen(t, hub, "binance/trades/abc");
    const link = await binance.linkWith("abc@aggTrade");
    link.socket.send("<html>");
    await link.play([aggTrade("abc", 1)]);
    assert.equal(JSON.parse((await messages.next()).text).id, "1");
    await status.reaches("live", /skipped an unreadable frame/);
  });
});
