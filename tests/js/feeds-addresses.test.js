// What feeds on one host share, and where a feed that is pointed elsewhere does not go.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { describe, test } from "node:test";
import { promisify } from "node:util";

import { startBinanceApi } from "./support/binance-api.js";
import { SPOT } from "./support/dialects.js";
import { KEY, SECRET, assertError, feed, startTrader } from "./support/exchange.js";
import { follow, refusalOf, temporaryFile, watchStatus } from "./support/feeds.js";
import { BINARY, OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { feedOf } from "./support/upstreams.js";
import { startVenue } from "./support/venue.js";

/** A feed with only these addresses. All its traffic goes to the stand-in `proxy`, which passes nothing on. */
function halfPointed(name, kind, proxy, addresses) {
  const keys = { name, kind, proxy: proxy.url.replace("ws", "http"), api_key: KEY, api_secret: SECRET, ...addresses };
  return `\n[[feeds]]\n${Object.entries(keys).map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`).join("")}`;
}

describe("feeds", { concurrency: true }, () => {
  test("on one host share the pace of their attempts to connect", async (t) => {
    const venue = await startVenue(t, SPOT);
    const feeds = Array.from({ length: 40 }, (_, index) => feedOf(`f${index}`, venue, 'pin = ["trades.abc"]'));
    const before = performance.now();
    await startHub(t, OPEN + feeds.join(""));
    await until(() => venue.attempts.length >= 12, "more attempts than go at once");
    assert.ok(venue.attempts[11] - before >= 2200);
  });

  test("on one host all wait out its 429, and so does an account's socket", async (t) => {
    const venue = await startVenue(t, SPOT);
    venue.refusals.push({ status: 429, retryAfter: 600 });
    const address = { url: venue.url, rest_url: venue.url.replace("ws", "http") };
    const trader = await startTrader(t, feed("a", SPOT.kind, address, { pin: ["trades.abc"] }) + feed("b", SPOT.kind, address));
    await (await watchStatus(t, trader.hub, "a")).reaches("down", /HTTP 429/);
    await follow(t, trader.hub, ["b.trades.abc"]);
    await (await watchStatus(t, trader.hub, "b")).reaches("down", /rate limit; next attempt in [56]\d\d/);
    await (await trader.follow("b")).reaches("down", /rate limit/);
    assert.equal(venue.attempts.length, 1);
  });

  test("with only `url` elsewhere refuse what needs REST", async (t) => {
    const proxy = await startBinanceApi(t);
    const feeds = ["binance-usdm", "bitstamp"].map((kind) => halfPointed(kind, kind, proxy, { url: proxy.url }));
    const { hub, call, follow: followAccount } = await startTrader(t, feeds.join(""));
    for (const channel of ["binance-usdm.book.abc", "binance-usdm.top.abc.5", "bitstamp.book.abcusd"]) {
      assert.match(await refusalOf(hub, channel), /a book needs REST.*set `rest_url` too/);
    }
    for (const method of ["Ping", "GetAccountBalance"]) assertError(await call(`binance-usdm.${method}`), 503, /^nothing was sent.*set `rest_url` too/);
    await (await followAccount("binance-usdm")).reaches("down", /listen key.*set `rest_url` too/);
    await follow(t, hub, ["binance-usdm.trades.abc", "bitstamp.raw.diff_order_book_abcusd"]);
  });

  test("with only `rest_url` elsewhere keep their keys from the venue's socket", async (t) => {
    const proxy = await startBinanceApi(t);
    const trader = await startTrader(t, halfPointed("b", SPOT.kind, proxy, { rest_url: proxy.rest_url }));
    await (await trader.follow("b")).reaches("down", /set `url` or `account_url` too/);
  });

  test("are refused by `check` for what could never work", async (t) => {
    const proxy = { url: "ws://127.0.0.1:1" };
    for (const [keys, cause] of [
      [{ trading: true }, /`trading` needs REST.*set `rest_url` too/],
      [{ pin: ["book.abc"] }, /`pin` has "book.abc": a book needs REST/],
      [{ pin: ["trades.*"] }, /line 2: feeds\[0\]: `pin` has "trades.\*": "\*" is not a symbol/],
    ]) {
      const file = await temporaryFile(t, "hub.toml", halfPointed("b", SPOT.kind, proxy, { ...proxy, ...keys }));
      await assert.rejects(promisify(execFile)(BINARY, ["check", "--config", file]), ({ stderr }) => cause.test(stderr));
    }
  });
});
