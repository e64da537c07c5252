// What the tests of feeds share.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";

import mqtt from "mqtt";

import { OPEN, ROOT } from "./hub.js";
import { Inbox, until } from "./inbox.js";

const CAPTURES = join(ROOT, "../shared/captures");
export const SPOT_CAPTURE = join(CAPTURES, "binance-spot.jsonl.gz");

/** The options of a test that reads real traffic. */
export const WITH_CAPTURE = { skip: !existsSync(SPOT_CAPTURE) && "there are no captures in ../shared/captures" };

/** An open hub's configuration, with a feed `binance` that has these keys. */
export function withFeed(keys) {
  assert.ok(keys.url || keys.replay, "a test must not reach the real Binance");
  const lines = Object.entries(keys).map(([key, value]) => `${key} = ${JSON.stringify(value)}`);
  return `${OPEN}\n[[feeds]]\nname = "binance"\nkind = "binance-spot"\n${lines.join("\n")}\n`;
}

export function capturedFrames() {
  const lines = gunzipSync(readFileSync(SPOT_CAPTURE)).toString().trim().split("\n");
  return lines.flatMap((line) => JSON.parse(line).ws ?? []);
}

/** By symbol, what an independent program found in the capture. */
export function expectedOfCapture() {
  return JSON.parse(readFileSync(join(CAPTURES, "expected.json")))["binance-spot"];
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
