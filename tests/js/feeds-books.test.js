// Books for late and slow subscribers and for screens, and a connection's renewal.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { BookCopy } from "./support/books.js";
import { PROTOCOLS } from "./support/clients.js";
import { dialectOf, SPOT, USDM } from "./support/dialects.js";
import { follow, startFeed, watchStatus } from "./support/feeds.js";
import { until } from "./support/inbox.js";
import { openSgc } from "./support/sgc.js";

const BOOK = "x.book.ABC";

/** Changes the book, and trades, every few milliseconds. Returns what stops that, and gives the last trade's id. */
function keepBusy(t, venue, symbol) {
  let id = 0;
  const timer = setInterval(() => {
    id += 1;
    venue.change(symbol, [["bids", `${id % 50}.5`, `${id % 7}`]]);
    venue.tell("trades", symbol, id);
  }, 3);
  const stop = () => (clearInterval(timer), id);
  t.after(stop);
  return stop;
}

describe("a book", { concurrency: true }, () => {
  test("reaches late subscribers in every protocol as a snapshot and then every delta", async (t) => {
    const { venue, hub } = await startFeed(t, SPOT);
    const stop = keepBusy(t, venue, "ABC");
    const copies = [];
    for (const protocol of PROTOCOLS) {
      const client = await follow(t, hub, [BOOK], protocol);
      await client.first(BOOK, 10);
      copies.push(client.book(BOOK));
    }
    stop();
    for (const copy of copies) {
      await copy.matches(venue.book("ABC"));
      assert.deepEqual([copy.counts.snapshot, copy.counts.stale], [1, 0]);
    }
  });

  test("reaches a slow subscriber as a fresh snapshot, in place of its backlog", async (t) => {
    const { venue, hub } = await startFeed(t, SPOT);
    const slow = await openSgc(t, hub);
    await slow.subscribe(BOOK);
    const copy = new BookCopy(() => slow.frames.items.map((frame) => JSON.parse(frame).result.message));
    await copy.matches(venue.book("ABC"));
    const top = await follow(t, hub, ["x.top.ABC.1"]);
    slow.socket.pause();
    for (let round = 1; round <= 400; round++) {
      venue.change("ABC", Array.from({ length: 500 }, (_, index) => ["asks", `${200 + index}.${"1".repeat(24)}`, `${round}.${"1".repeat(30)}`]));
    }
    venue.change("ABC", [["bids", "100.5", "1"]]);
    await until(() => top.on("x.top.ABC.1").at(-1)?.bids[0][0] === "100.5", "the hub to have it all");
    slow.socket.resume();
    await copy.matches(venue.book("ABC"));
    assert.ok(copy.counts.snapshot > 1 && copy.counts.delta < 400, JSON.stringify(copy.counts));
  });

  for (const status of [429, 418]) {
    test(`waits out HTTP ${status} for its snapshot, and so do the others`, async (t) => {
      const { venue, hub } = await startFeed(t, SPOT);
      venue.restRefusals.push({ status, retryAfter: 2 });
      const reports = await watchStatus(t, hub, "x");
      const client = await follow(t, hub, [BOOK]);
      await reports.reaches("live", new RegExp(`cannot fetch the book of abc: the venue answered ${status}`));
      await client.subscribe("x.book.XYZ");
      for (const symbol of ["ABC", "XYZ"]) await client.book(`x.book.${symbol}`).matches(venue.book(symbol));
      await reports.reaches("live", /^connected$/);
    });
  }

  test("has a top of a few levels, at a limited rate, which goes stale with it", async (t) => {
    const { venue, hub } = await startFeed(t, SPOT);
    const [top, start] = ["x.top.ABC.1", performance.now()];
    const client = await follow(t, hub, [top]);
    const expected = { type: "snapshot", symbol: "ABC", seq: 1, bids: [["99.5", "1.25"]], asks: [["101.5", "3.25"]] };
    assert.deepEqual(await client.first(top), [expected]);
    let size = 0;
    await until(() => (venue.change("ABC", [["bids", "99.5", `${++size}`]]), client.on(top).length >= 5), "five tops");
    assert.ok(performance.now() - start >= 800);
    venue.refusals.push("never");
    [...venue.links][0].cut();
    await until(() => client.on(top).at(-1).type === "stale", "a stale top");
  });

  test("is a read-only Dataset table, and so are a feed's tickers", async (t) => {
    const { venue, hub } = await startFeed(t, SPOT);
    const rowsOf = async (table, count) => {
      const open = () => openSgc(t, hub, { path: `/dataset?table=${table}`, subprotocol: "dataset.esegece.com" });
      return until(async () => {
        const client = await open();
        await client.next();
        const rows = await client.snapshot();
        return rows.length === count && { client, rows };
      }, `${count} rows`);
    };
    const { client, rows } = await rowsOf("x.table.book.ABC", 4);
    assert.deepEqual(rows.map(({ side, price }) => `${side} ${price}`).sort(), ["ask 101.5", "ask 110.5", "bid 98.5", "bid 99.5"]);
    await client.subscribe("sgc@dataset@delete");
    venue.change("ABC", [["asks", "110.5", "0"]]);
    const { channel, dataset } = await client.result();
    assert.deepEqual([channel, dataset.side], ["sgc@dataset@delete", "ask"]);
    client.row("new", { side: "bid", price: "1", size: "1" }, "1");
    assert.ok((await client.next()).error);

    const tickers = rowsOf("x.table.tickers", 2);
    const link = await venue.linkWith("abc@depth@100ms", "!miniTicker@arr");
    link.send({ stream: "!miniTicker@arr", data: [{ s: "ABC", c: "1.5" }, { s: "XYZ", c: "2.5" }] });
    assert.deepEqual((await tickers).rows.map(({ symbol, last }) => `${symbol} ${last}`), ["ABC 1.5", "XYZ 2.5"]);
  });
});

describe("a quiet book", { concurrency: true }, () => {
  for (const [kind, stale] of [["binance-spot", 1], ["binance-usdm", 1], ["bitstamp", 1], ["htx", 1], ["cexio", 0], ["bitmex", 0], ["bittrex", 0]]) {
    test(`of ${kind} is put right when its stream has died on a connection that lives`, async (t) => {
      const dialect = dialectOf(kind);
      const { venue, hub } = await startFeed(t, dialect, { silence_seconds: 4 });
      const [symbol] = dialect.symbols;
      const copy = (await follow(t, hub, [`x.book.${symbol}`])).book(`x.book.${symbol}`);
      await copy.matches(venue.book(symbol));
      [...venue.links][0].streams.clear();
      venue.change(symbol, [["bids", "97.5", "1"]]);
      await copy.matches(venue.book(symbol));
      assert.deepEqual([copy.counts.stale, venue.attempts.length], [stale, 1]);
      if (stale) await venue.opened(symbol, "book");
    });
  }

  test("that is right is left alone", async (t) => {
    const { venue, hub } = await startFeed(t, USDM, { silence_seconds: 2 });
    const copy = (await follow(t, hub, [BOOK])).book(BOOK);
    await copy.matches(venue.book("ABC"));
    venue.book("ABC").seq += 1;
    await until(() => venue.fetches.length >= 3, "two checks");
    await copy.matches(venue.book("ABC"));
    assert.deepEqual(copy.counts, { snapshot: 1, delta: 0, stale: 0 });
  });
});

describe("a connection is replaced with no hole and no repeat", { concurrency: true }, () => {
  for (const [when, dialect, keys, notice] of [
    ["at its age", SPOT, { renew_seconds: 2 }],
    ["at its age, on each of USD-M's routes", USDM, { renew_seconds: 2 }],
    ["at Binance's warning", SPOT, {}, { stream: "!serverShutdown", data: { e: "serverShutdown" } }],
    ["at Bitstamp's warning", dialectOf("bitstamp"), {}, { event: "bts:request_reconnect", channel: "", data: null }],
  ]) {
    test(when, async (t) => {
      const { venue, hub } = await startFeed(t, dialect, keys);
      const client = await follow(t, hub, ["x.book.abc", "x.trades.abc"]);
      await venue.opened("abc", "book", "trades");
      const [stop, first] = [keepBusy(t, venue, "abc"), [...venue.links]];
      await client.first("x.book.abc");
      if (notice) first[0].send(notice);
      await until(() => first.every((link) => !venue.links.has(link)), "new connections");
      await client.first("x.trades.abc", client.on("x.trades.abc").length + 20);
      const [count, copy] = [stop(), client.book("x.book.abc")];
      const trades = await client.first("x.trades.abc", count);
      assert.deepEqual(trades.map(({ id }) => Number(id)), Array.from({ length: count }, (_, index) => index + 1));
      await copy.matches(venue.book("abc"));
      assert.equal(copy.counts.stale, 0);
    });
  }

  test("even if the venue closes the old one before the overlap is over", async (t) => {
    const { venue, hub } = await startFeed(t, SPOT);
    const client = await follow(t, hub, ["x.trades.abc"]);
    const old = await venue.linkWith("abc@aggTrade");
    const stop = keepBusy(t, venue, "abc");
    old.send({ e: "serverShutdown" });
    const successor = await until(() => [...venue.links].find((link) => link !== old && link.streams.size > 0), "a successor");
    // Its pong shows that the hub has read the answer to its subscription.
    successor.socket.ping();
    await until(() => successor.pongsHeard > 0, "a pong");
    old.socket.close(1001);
    await client.first("x.trades.abc", client.on("x.trades.abc").length + 50);
    const count = stop();
    const trades = await client.first("x.trades.abc", count);
    assert.deepEqual(trades.map(({ id }) => Number(id)), Array.from({ length: count }, (_, index) => index + 1));
    assert.equal(venue.attempts.length, 2);
  });

  test("or else a book without numbers is told", async (t) => {
    const { venue, hub } = await startFeed(t, dialectOf("bitstamp"));
    const copy = (await follow(t, hub, ["x.book.abc"])).book("x.book.abc");
    await copy.matches(venue.book("abc"));
    const [old] = venue.links;
    old.send({ event: "bts:request_reconnect" });
    old.stalled = true;
    old.socket.pause();
    venue.change("abc", [["bids", "97.5", "1"]]);
    await copy.matches(venue.book("abc"));
    assert.equal(copy.counts.stale, 1);
  });
});
