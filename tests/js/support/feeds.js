// What the tests of feeds share.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";

import mqtt from "mqtt";

import { BookCopy } from "./books.js";
import { connect } from "./clients.js";
import { OPEN, ROOT, startHub } from "./hub.js";
import { Inbox, until } from "./inbox.js";
import { startVenue } from "./venue.js";

const CAPTURES = join(ROOT, "../shared/captures");
export const captureOf = (kind) => join(CAPTURES, `${kind}.jsonl.gz`);
export const SPOT_CAPTURE = captureOf("binance-spot");

/** The options of a test that reads real traffic. */
export const WITH_CAPTURE = { skip: !existsSync(SPOT_CAPTURE) && "there are no captures in ../shared/captures" };

/** An open hub's configuration, with one feed that has these keys. Its REST base is where its socket is. */
export function withFeed({ name = "binance", kind = "binance-spot", ...keys }) {
  assert.ok(keys.url || keys.replay, "a test must not reach a real venue");
  const all = { name, kind, ...(keys.url && { rest_url: keys.url.replace("ws", "http") }), ...keys };
  const lines = Object.entries(all).map(([key, value]) => `${key} = ${JSON.stringify(value)}`);
  return `${OPEN}\n[[feeds]]\n${lines.join("\n")}\n`;
}

/** A stand-in, and a hub whose feed `x` is connected to it. */
export async function startFeed(t, dialect, keys = {}) {
  const venue = await startVenue(t, dialect);
  return { venue, hub: await startHub(t, withFeed({ name: "x", kind: dialect.kind, url: venue.url, ...dialect.keys, ...keys })) };
}

export function capturedLines(kind) {
  return gunzipSync(readFileSync(captureOf(kind))).toString().trim().split("\n").map((line) => JSON.parse(line));
}

export function capturedFrames() {
  return capturedLines("binance-spot").flatMap((line) => line.ws ?? []);
}

/** By kind of venue and then by symbol, what an independent program found in the captures. */
export function expectedOfCaptures() {
  return JSON.parse(readFileSync(join(CAPTURES, "expected.json")));
}

/** The channel of the feed `x` for one kind of data about `symbol`. */
export function channelOf(kind, symbol) {
  return `x.${kind}.${symbol.replace(".", "/")}${kind === "candles" ? ".1m" : ""}`;
}

/** A subscriber of `channels`. `on` gives a channel's payloads so far, and `first` waits for some. */
export async function follow(t, hub, channels, protocol = "mqtt") {
  const client = await connect(t, hub, protocol);
  await Promise.all(channels.map(client.subscribe));
  const on = (channel) => client.messages.items.filter((item) => item.channel === channel).map(({ data }) => data);
  return {
    ...client,
    on,
    first: async (channel, count = 1) => (await until(() => on(channel).length >= count && on(channel), channel)).slice(0, count),
    book: (channel) => new BookCopy(() => on(channel)),
  };
}

/** What `trades.SYMBOL` must carry for these frames. */
export function tradesIn(frames, symbol) {
  return frames
    .map((frame) => JSON.parse(frame))
    .filter(({ stream }) => stream === `${symbol.toLowerCase()}@aggTrade`)
    .map(({ data: { s, a, p, q, m, T } }) => ({ symbol: s, id: `${a}`, price: p, size: q, side: m ? "sell" : "buy", time: T }));
}

/** The path of a file that holds `content` until the test `t` ends. */
export async function temporaryFile(t, name, content) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-"));
  t.after(() => rm(folder, { recursive: true }));
  await writeFile(join(folder, name), content);
  return join(folder, name);
}

/** An MQTT client, which can subscribe in bulk and shows payloads as they are: `{ topic, text }`. */
export async function listen(t, hub, ...topics) {
  const client = await mqtt.connectAsync(`${hub.ws}/mqtt`, { protocolVersion: 5, reconnectPeriod: 0 });
  t.after(() => client.end(true));
  client.on("error", () => {}); // The hub is killed at the end.
  const messages = new Inbox();
  client.on("message", (topic, payload) => messages.push({ topic, text: payload.toString() }));
  if (topics.length > 0) await client.subscribeAsync(topics);
  return { client, messages };
}

/** Follows a feed's status. `reaches` resolves to the next report that matches, and drops those before it. */
export async function watchStatus(t, hub, feed = "binance") {
  const { messages } = await listen(t, hub, `${feed}/status`);
  const reaches = (state, reason = /./) =>
    until(() => {
      const reports = messages.items.map(({ text }) => JSON.parse(text));
      const index = reports.findIndex((report) => report.state === state && reason.test(report.reason));
      messages.items.splice(0, index + 1);
      return reports[index];
    }, `the status ${state}, ${reason}`).catch((error) => {
      throw new Error(`${error.message}; got ${JSON.stringify(messages.items)}`);
    });
  return { reaches };
}

/** The body of the error that a subscription to `channel` gets. */
export async function refusalOf(hub, channel) {
  const response = await fetch(`${hub.http}/api/subscribe?${new URLSearchParams({ channel })}`);
  assert.ok(!response.ok, `${channel} was accepted`);
  return response.text();
}

/** Asserts that `actual` has these members, whatever else it has. */
export function assertHas(actual, members) {
  assert.deepEqual(actual, { ...actual, ...members });
}
