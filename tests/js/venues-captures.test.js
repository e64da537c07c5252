// Real traffic from each venue gives what an independent program found in it.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { capturedLines, captureOf, channelOf, expectedOfCaptures, follow, startFeed, watchStatus, WITH_CAPTURE, withFeed } from "./support/feeds.js";
import { startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";

const KINDS = ["binance-spot", "binance-usdm", "binance-coinm", "htx", "bitstamp", "cexio", "bitmex", "bittrex"];

function summaryOf(copy) {
  const { bids, asks } = copy.sides;
  return { bid_levels: bids.length, ask_levels: asks.length, bids: bids.slice(0, 10), asks: asks.slice(0, 10) };
}

async function hearsWhatIsExpected(t, hub, expected) {
  const channels = Object.keys(expected).flatMap((symbol) => ["trades", "book"].map((kind) => channelOf(kind, symbol)));
  const client = await follow(t, hub, channels);
  for (const [symbol, wanted] of Object.entries(expected)) {
    const copy = client.book(channelOf("book", symbol));
    const found = () => {
      const trades = client.on(channelOf("trades", symbol));
      const book = summaryOf(copy);
      return { trades: trades.length, first_trade: trades[0] ?? null, last_trade: trades.at(-1) ?? null, book, gaps: copy.counts.stale };
    };
    await until(() => isDeepStrictEqual(found(), wanted), symbol).catch(() => {});
    assert.deepEqual(found(), wanted, symbol);
  }
}

/** A server that knows nothing but the capture: it sends all of it after a client's first frame. */
function parrot(kind) {
  const lines = capturedLines(kind);
  return {
    kind,
    path: /./,
    hear(link) {
      if (link.hasSpoken) return;
      link.hasSpoken = true;
      for (const { ws, ws_b64 } of lines) if (ws ?? ws_b64) link.socket.send(ws ?? Buffer.from(ws_b64, "base64"));
    },
    rest(_, { pathname, searchParams }) {
      const ending = new RegExp(`[=/]${searchParams.get("symbol") ?? pathname.split("/")[4]}(&|$)`);
      const line = /depth|order_book/.test(pathname) && lines.find(({ http }) => ending.test(http));
      return line ? [200, line.body] : undefined;
    },
  };
}

describe("a capture", { concurrency: 4, ...WITH_CAPTURE }, () => {
  for (const kind of KINDS) {
    test(`of ${kind} gives the expected trades and books, also to one who comes after its end`, async (t) => {
      const expected = expectedOfCaptures()[kind];
      const hub = await startHub(t, withFeed({ name: "x", kind, replay: captureOf(kind), speed: 0 }));
      await hearsWhatIsExpected(t, hub, expected);
      await (await watchStatus(t, hub, "x")).reaches("down", /has ended/);
      assert.doesNotMatch(hub.output(), /unreadable/);
      const late = await follow(t, hub, Object.keys(expected).map((symbol) => channelOf("book", symbol)));
      for (const [symbol, { book, gaps }] of Object.entries(expected)) {
        const [{ type }] = await late.first(channelOf("book", symbol));
        assert.equal(type, gaps ? "stale" : "snapshot");
        if (!gaps) assert.deepEqual(summaryOf(late.book(channelOf("book", symbol))), book);
      }
    });

    test(`of ${kind} gives the same from a live server that only repeats it`, async (t) =>
      hearsWhatIsExpected(t, (await startFeed(t, parrot(kind))).hub, expectedOfCaptures()[kind]));
  }
});
