// `wirehub record`, and the replay of what it wrote.

import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, test } from "node:test";
import { gunzipSync } from "node:zlib";

import { DIALECTS, SPOT } from "./support/dialects.js";
import { channelOf, follow, startFeed, temporaryFile, withFeed } from "./support/feeds.js";
import { BINARY, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { startVenue } from "./support/venue.js";

function record(t, ...options) {
  const child = spawn(BINARY, ["record", ...options]);
  t.after(() => child.kill("SIGKILL"));
  const recorder = { child, exited: once(child, "close"), output: "" };
  child.stderr.on("data", (text) => (recorder.output += text));
  return recorder;
}

/** What has been written of a capture, as text. */
function written(path) {
  try {
    return String(gunzipSync(readFileSync(path), { finishFlush: 2 }));
  } catch {
    return "";
  }
}

async function replaysAsItWasLive(t, dialect) {
  const { venue, hub } = await startFeed(t, dialect);
  const { kind, keys, symbols: [symbol] } = dialect;
  const kinds = ["book", "trades", "candles"].filter((name) => dialect[name]);
  const channels = kinds.map((name) => channelOf(name, symbol));
  const live = await follow(t, hub, channels);

  const config = await temporaryFile(t, "wirehub.toml", withFeed({ name: "x", kind, url: venue.url, ...keys }));
  const capture = join(dirname(config), "capture.jsonl.gz");
  const recorder = record(t, "--config", config, "--feed", "x", "--output", capture, ...channels.map((name) => name.slice(2)));
  const listeners = (name) => [...venue.links].filter((link) => link.streams.has(venue.streamOf(name, symbol))).length;
  const frames = () => Number([...recorder.output.matchAll(/recording: (\d+) frames/g)].at(-1)?.[1]);
  const isQuiet = async () => {
    const reports = () => recorder.output.split("recording:").length;
    const before = reports();
    await until(() => reports() >= before + 2, "progress");
  };
  await until(() => kinds.every((name) => listeners(name) === 2), "the hub and the recorder");
  await live.first(channels[0]);
  if (dialect.rest && kind !== "bittrex") await until(() => written(capture).includes('"http"'), "the recorder's snapshot");
  await isQuiet();

  const before = frames();
  for (const size of ["5", "0", "6"]) venue.change(symbol, [["bids", "97.5", size]]);
  for (const name of kinds.slice(1)) venue.tell(name, symbol, 1);
  await until(() => frames() >= before + 2 + kinds.length, "the frames to be recorded");
  recorder.child.kill("SIGINT");
  assert.deepEqual(await recorder.exited, [0, null], recorder.output);
  assert.doesNotMatch(written(capture), /made-up-|signature|connectionToken/);

  const replay = await follow(t, await startHub(t, withFeed({ name: "x", kind, replay: capture, speed: 0 })), channels);
  for (const [index, channel] of channels.entries()) {
    const count = index === 0 ? 4 : 1;
    assert.deepEqual(await replay.first(channel, count), await live.first(channel, count));
  }
}

describe("a recording", { concurrency: true }, () => {
  for (const dialect of DIALECTS) test(`of ${dialect.kind} replays as it was live, and holds no credentials`, (t) => replaysAsItWasLive(t, dialect));

  test("tells a replay where the connection was lost", async (t) => {
    const venue = await startVenue(t, SPOT);
    const capture = join(dirname(await temporaryFile(t, "empty", "")), "capture.gz");
    const recorder = record(t, "--kind", SPOT.kind, "--url", venue.url, "--rest-url", venue.url.replace("ws", "http"), "-o", capture, "book.abc");
    const snapshots = (count) => until(() => written(capture).split('"http"').length > count, "a snapshot");
    await snapshots(1);
    [...venue.links][0].cut();
    await snapshots(2);
    recorder.child.kill("SIGTERM");
    await recorder.exited;
    const replay = await follow(t, await startHub(t, withFeed({ replay: capture, speed: 0 })), ["binance.book.abc"]);
    assert.deepEqual((await replay.first("binance.book.abc", 3)).map(({ type }) => type), ["snapshot", "stale", "snapshot"]);
  });

  test("names what is wrong with its command, and replaces no file", async (t) => {
    const [venue, existing] = [await startVenue(t, SPOT), await temporaryFile(t, "precious", "keep")];
    const addresses = ["--url", venue.url, "--rest-url", venue.url.replace("ws", "http")];
    for (const [options, cause] of [
      [["--kind", "nyse", "trades.a"], /unknown variant `nyse`/],
      [["--kind", "bitstamp"], /name a channel/],
      [["--kind", "bitstamp", "ticker.a"], /no stream of tickers/],
      [["--kind", "bitstamp", "trades.a"], /cannot create .*precious.*exists/],
    ]) {
      const { status, stderr } = spawnSync(BINARY, ["record", "-o", existing, ...addresses, ...options], { encoding: "utf8", timeout: 60_000 });
      assert.equal(status, 1);
      assert.match(stderr, cause);
    }
    assert.equal(readFileSync(existing, "utf8"), "keep");
  });
});
