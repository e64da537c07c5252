// The feeds that need no network: replays, and the demo market.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { describe, test } from "node:test";
import { gzipSync } from "node:zlib";

import { aggTrade } from "./support/dialects.js";
import { connect, PROTOCOLS } from "./support/clients.js";
import {
  capturedFrames,
  expectedOfCaptures,
  follow,
  listen,
  refusalOf,
  SPOT_CAPTURE,
  temporaryFile,
  tradesIn,
  watchStatus,
  WITH_CAPTURE,
  withFeed,
} from "./support/feeds.js";
import { BINARY, OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";

const TRADES = [1, 2, 3].map((id) => aggTrade("abcusdt", id));

/** The text of a capture whose `frames` are `apart` milliseconds apart. */
function captureOf(frames, apart = 1) {
  const lines = [{ t: 0, open: "/stream" }, ...frames.map((ws, index) => ({ t: 1000 + index * apart, ws }))];
  return lines.map((line) => `${JSON.stringify(line)}\n`).join("");
}

async function replay(t, content, keys = {}) {
  return startHub(t, withFeed({ replay: await temporaryFile(t, "capture", content), speed: 0, ...keys }));
}

async function run(t, command, keys) {
  const config = await temporaryFile(t, "wirehub.toml", `[server]\nlisten = "127.0.0.1:0"\n${withFeed(keys)}`);
  return spawnSync(BINARY, [command, "--config", config], { encoding: "utf8", timeout: 60_000 });
}

const ids = (messages) => messages.map(({ text }) => Number(JSON.parse(text).id));

describe("a replay", { concurrency: 4 }, () => {
  test("of a real capture has every payload untouched", WITH_CAPTURE, async (t) => {
    const { messages } = await listen(t, await startHub(t, withFeed({ replay: SPOT_CAPTURE, speed: 0 })), "binance/raw/#");
    const frames = capturedFrames();
    const raw = await messages.take(frames.length);
    assert.deepEqual(raw.map(({ topic, text }) => `{"stream":"${topic.split("/")[2]}","data":${text}}`), frames);
  });

  for (const protocol of PROTOCOLS) {
    test(`of a real capture reaches ${protocol} whole`, WITH_CAPTURE, async (t) => {
      const client = await connect(t, await startHub(t, withFeed({ replay: SPOT_CAPTURE, speed: 0 })), protocol);
      await client.subscribe("binance.trades.DENTUSDT");
      const heard = await client.messages.take(expectedOfCaptures()["binance-spot"].DENTUSDT.trades);
      assert.deepEqual(heard.map(({ data }) => data), tradesIn(capturedFrames(), "dentusdt"));
    });
  }

  test("waits for a subscription other than status, and plays once", async (t) => {
    const hub = await replay(t, gzipSync(captureOf(TRADES)));
    const status = await watchStatus(t, hub);
    await status.reaches("down", /idle/);
    const { messages } = await listen(t, hub, "binance/trades/abcusdt", "binance/status");
    await status.reaches("down", /has ended/);
    const heard = (await messages.take(6)).map(({ text }) => JSON.parse(text));
    assert.deepEqual(heard.map(({ state, id }) => state ?? id), ["down", "live", "1", "2", "3", "down"]);
  });

  test("keeps the recorded pace, times its speed", async (t) => {
    const hub = await replay(t, captureOf(TRADES, 60_000), { speed: 200 });
    const before = performance.now();
    const { messages } = await listen(t, hub, "binance/trades/+");
    assert.deepEqual(ids(await messages.take(3)), [1, 2, 3]);
    assert.ok(performance.now() - before >= 600);
  });

  test("loops while somebody listens", async (t) => {
    const hub = await replay(t, captureOf(TRADES), { speed: 1, loop: true });
    const status = await watchStatus(t, hub);
    for (const topic of ["binance/trades/+", "binance/trades/abcusdt"]) {
      const { client, messages } = await listen(t, hub, topic);
      assert.deepEqual(ids(await messages.take(7)), [1, 2, 3, 1, 2, 3, 1]);
      await status.reaches("live");
      await client.endAsync();
      await status.reaches("down", /idle/);
    }
  });

  test("flat out waits for a subscriber that pauses", async (t) => {
    const filler = "x".repeat(16_000);
    const frames = Array.from({ length: 200 }, (_, id) => JSON.stringify({ stream: "a@depth", data: { id, filler } }));
    const { client, messages } = await listen(t, await replay(t, captureOf(frames), { loop: true }));
    let handled = 0;
    client.handleMessage = (_, done) => (++handled === 100 ? setTimeout(done, 2000) : done());
    await client.subscribeAsync("binance/raw/a@depth");
    for (let lap = 0; lap < 15; lap++) assert.deepEqual(ids(await messages.take(200)), [...frames.keys()]);
  });

  test("plays up to a bad line, and names it, as check does", async (t) => {
    const path = await temporaryFile(t, "capture", `${captureOf(TRADES)}{"t":2000,"ws":"cut sho`);
    const hub = await startHub(t, withFeed({ replay: path, speed: 0 }));
    const { messages } = await listen(t, hub, "binance/trades/abcusdt");
    assert.deepEqual(ids(await messages.take(3)), [1, 2, 3]);
    await (await watchStatus(t, hub)).reaches("down", /line 5: EOF while parsing/);
    const { status, stderr } = await run(t, "check", { replay: path });
    assert.equal(status, 1);
    assert.match(stderr, /line 5: EOF while parsing/);
  });

  test("of a missing file is refused by check and at start-up", async (t) => {
    for (const command of ["check", "serve"]) {
      const { status, stderr } = await run(t, command, { replay: "missing.jsonl.gz" });
      assert.equal(status, 1);
      assert.match(stderr, /feed `binance`.*cannot replay .*missing\.jsonl\.gz.*No such file/s);
    }
  });
});

test("the demo market has every shape, and says that it is made up", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[[feeds]]\nname = "demo"\nkind = "demo"`);
  await (await watchStatus(t, hub, "demo")).reaches("live", /made-up/);
  const [trades, ticker, candles, book] = ["trades.BTCUSDT", "ticker.btcusdt", "candles.btcusdt.1s", "book.btcusdt"].map((name) => `demo.${name}`);
  const client = await follow(t, hub, [trades, ticker, candles, book]);
  for (const { symbol, id, price, size, side, time, ...more } of await client.first(trades, 4)) {
    for (const digits of [id, price, size]) assert.ok(digits.match(/^\d+(\.\d+)?$/) && Number(digits) > 0, digits);
    assert.ok(["buy", "sell"].includes(side) && Math.abs(Date.now() - time) < 120_000);
    assert.deepEqual([symbol, more], ["BTCUSDT", {}]);
  }
  const [{ bid, ask }] = await client.first(ticker);
  assert.ok(Number(bid) < Number(ask));
  const closed = await until(() => client.on(candles).find((candle) => candle.closed), "a closed candle");
  assert.ok(closed.start % 1000 === 0 && Number(closed.low) <= Number(closed.high));
  const { bids, asks } = client.book(book).sides;
  assert.deepEqual([bids.length, asks.length], [25, 25]);
  assert.match(await refusalOf(hub, "demo.trades.tulips"), /btcusdt, ethusdt/);
});
