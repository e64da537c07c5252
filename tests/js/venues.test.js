// What every venue must do, against its stand-in.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { dialectOf, DIALECTS, TIME } from "./support/dialects.js";
import { assertHas, channelOf, follow, refusalOf, startFeed, watchStatus } from "./support/feeds.js";
import { until } from "./support/inbox.js";

const KINDS = ["trades", "ticker", "candles"];

async function givesTheCommonShapes(t, dialect) {
  const { venue, hub } = await startFeed(t, dialect);
  const [symbol] = dialect.symbols;
  const kinds = KINDS.filter((kind) => dialect[kind]);
  const [trades, ticker, candles] = KINDS.map((kind) => channelOf(kind, symbol));
  const raw = `x.raw.${venue.streamOf("book", dialect.symbols[1])}`;
  const client = await follow(t, hub, [...kinds.map((kind) => channelOf(kind, symbol)), raw]);
  await Promise.all([venue.opened(symbol, ...kinds), venue.opened(dialect.symbols[1], "book")]);
  for (const kind of kinds) venue.tell(kind, symbol, kind === "trades" ? 7 : 0);
  venue.change(dialect.symbols[1], [["bids", "97.5", "123.25"]]);

  await until(() => JSON.stringify(client.on(raw)).includes("123.25"), "the raw stream");
  if (dialect.trades) {
    assert.deepEqual(await client.first(trades), [{ symbol, id: "7", price: "1.50", size: "2.25", side: "sell", time: TIME }]);
  }
  if (dialect.ticker) {
    const [first] = await client.first(ticker);
    assert.equal(Object.keys(first).join(), "symbol,last,bid,bid_size,ask,ask_size,open,high,low,volume,quote_volume,time");
    assertHas(first, dialect.lastPriceOnly ? { symbol, last: "2.5" } : { symbol, bid: "99.5", ask: "101.5" });
  }
  if (dialect.candles) {
    const candle = { symbol, interval: "1m", start: TIME, open: "1.5", high: "3.5", low: "0.5", close: "2.5", volume: "7.25" };
    assertHas((await client.first(candles))[0], candle);
  }
  for (const kind of KINDS) {
    const channel = channelOf(kind, symbol);
    if (!dialect[kind]) assert.match(await refusalOf(hub, channel), /the venue has no stream of/);
    else if (kind !== "trades") assert.deepEqual(await (await follow(t, hub, [channel])).first(channel), client.on(channel));
  }

  if (dialect.acceptsAnything) return;
  const status = await watchStatus(t, hub, "x");
  const unlisted = channelOf("book", symbol.replace(/abc/i, "nosuch"));
  await client.subscribe(unlisted);
  await status.reaches("live", /nosuch/i);
  assert.match((await client.first(unlisted))[0].reason, /refused|does not list/);
}

async function keepsBooksRight(t, dialect) {
  const { venue, hub } = await startFeed(t, dialect, { silence_seconds: 5 });
  const [symbol, other] = dialect.symbols;
  const channels = dialect.symbols.map((name) => channelOf("book", name));
  const client = await follow(t, hub, channels);
  const [copy, bystander] = channels.map(client.book);
  const settle = async () => {
    await Promise.all(dialect.symbols.map((name) => venue.opened(name, "book")));
    for (const name of dialect.symbols) venue.change(name, [["bids", "98.5", `${venue.book(name).seq}`]]);
    await Promise.all([copy.matches(venue.book(symbol)), bystander.matches(venue.book(other))]);
  };
  await settle();

  // A venue without numbers can notice this loss too: the book is left crossed, and lacks a level that then changes.
  venue.change(symbol, [["asks", "101.5", "0"], ["bids", "102.5", "5"]], { isLost: true });
  for (const size of ["6", "7", "8"]) venue.change(symbol, [["bids", "102.5", size]]);
  await settle();
  assert.deepEqual([copy.counts.stale, bystander.counts.stale], [dialect.sendsWholeBooks ? 0 : 1, 0]);

  for (const befall of [(link) => link.cut(), (link) => (link.stalled = true)]) {
    const [[link], stale] = [venue.links, bystander.counts.stale];
    befall(link);
    venue.change(other, [["asks", `${120 + stale}.5`, "1"]], { isLost: true });
    await until(() => !venue.links.has(link), "the link to end");
    await settle();
    assert.equal(bystander.counts.stale, stale + 1);
  }
}

describe("every venue", { concurrency: true }, () => {
  for (const dialect of DIALECTS) {
    test(`${dialect.kind} gives the common shapes, last values at once, and names an unknown symbol`, (t) => givesTheCommonShapes(t, dialect));
    test(`${dialect.kind} ends with the right books after a lost frame, a cut and a stall`, (t) => keepsBooksRight(t, dialect));
  }

  test("htx answers pings, closes a candle when the next starts, and drops the trade that a new connection repeats", async (t) => {
    const { venue, hub } = await startFeed(t, dialectOf("htx"));
    const client = await follow(t, hub, ["x.trades.a", "x.candles.a.1m"]);
    await venue.opened("a", "trades", "candles");
    for (const minute of [0, 1]) venue.tell("candles", "a", minute);
    venue.tell("trades", "a", 1);
    const candles = await client.first("x.candles.a.1m", 3);
    assert.deepEqual(candles.map((it) => [it.start - TIME, it.closed, it.closed_count]), [[0, false, 0], [0, true, 1], [60_000, false, 1]]);
    await client.first("x.trades.a");
    (await until(() => [...venue.links].find((link) => link.hasPonged), "a pong")).cut();
    await venue.opened("a", "trades");
    for (const id of [1, 2]) venue.tell("trades", "a", id);
    assert.deepEqual((await client.first("x.trades.a", 2)).map(({ id }) => id), ["1", "2"]);
  });

  test("bitstamp does not take a snapshot that is older than the subscription", async (t) => {
    const bitstamp = dialectOf("bitstamp");
    const lagging = [[200, { microtimestamp: "50", bids: [["1.5", "1"]], asks: [] }]];
    const { venue, hub } = await startFeed(t, { ...bitstamp, rest: (...request) => lagging.pop() ?? bitstamp.rest(...request) });
    const copy = (await follow(t, hub, ["x.book.a"])).book("x.book.a");
    await copy.matches(venue.book("a"));
    assert.equal(copy.counts.snapshot, 1);
  });

  test("cexio-legacy says that its login was refused", async (t) => {
    const { hub } = await startFeed(t, dialectOf("cexio-legacy"), { api_secret: "wrong", pin: ["book.a-b"] });
    await (await watchStatus(t, hub, "x")).reaches("down", /refused the login: Invalid signature/);
  });

  test("binance names a silent stream's symbol if it is not listed", async (t) => {
    const { hub } = await startFeed(t, dialectOf("binance-spot"), { pin: ["trades.abc", "trades.nosuch"] });
    await (await watchStatus(t, hub, "x")).reaches("live", /does not list the symbol of nosuch@aggTrade/);
  });
});
