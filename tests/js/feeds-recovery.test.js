// What a live feed does when its venue fails it.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { describe, test } from "node:test";

import { listen, temporaryFile, watchStatus, withFeed } from "./support/feeds.js";
import { aggTrade, SPOT } from "./support/dialects.js";
import { startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { startVenue } from "./support/venue.js";

const TOPIC = "binance/trades/abc";
const STREAM = "abc@aggTrade";

/** A hub with one subscriber, whose first attempts to connect get `refusals`. */
async function start(t, { refusals = [], tls, ...keys } = {}) {
  const binance = await startVenue(t, SPOT, { tls });
  binance.refusals.push(...refusals);
  const hub = await startHub(t, withFeed({ url: binance.url, ...keys }));
  const status = await watchStatus(t, hub);
  const { client, messages } = await listen(t, hub, TOPIC);
  async function flowsAgain() {
    await status.reaches("live");
    await (await binance.linkWith(STREAM)).play([aggTrade("abc", 99)]);
    assert.equal(JSON.parse((await messages.next()).text).id, "99");
  }
  return { binance, status, client, messages, flowsAgain };
}

describe("a feed recovers from", { concurrency: true }, () => {
  const mishaps = {
    "a cut": [(link) => link.cut(), /the connection was cut/],
    "a close": [(link) => link.socket.close(1001, "24 hours"), /closed the connection with 1001 "24 hours"/],
    "an endless frame": [(link) => link.socket.send("x".repeat(5 << 20)), /a frame of more than 4194304 bytes/],
    "an error that answers nothing": [(link) => link.socket.send('{"code":3,"msg":"Invalid JSON"}'), /Invalid JSON/],
  };
  for (const [name, [befall, reason]] of Object.entries(mishaps)) {
    test(`${name}, and loses nothing that came before it`, async (t) => {
      const { binance, status, messages, flowsAgain } = await start(t);
      const link = await binance.linkWith(STREAM);
      await link.play([aggTrade("abc", 1)]);
      befall(link);
      await status.reaches("down", reason);
      assert.equal(JSON.parse((await messages.next()).text).id, "1");
      await flowsAgain();
    });
  }

  test("silence, though a quiet link that answers pings is kept", async (t) => {
    const { binance, status, flowsAgain } = await start(t, { silence_seconds: 3 });
    const link = await binance.linkWith(STREAM);
    await until(() => link.pingsHeard >= 3, "pings");
    assert.equal(binance.attempts.length, 1);
    link.stalled = true;
    await status.reaches("stale", /silent for 3s/);
    await flowsAgain();
  });

  test("an upgrade that is never answered, and a server error", async (t) => {
    const { status, flowsAgain } = await start(t, { refusals: ["never", { status: 503 }], connect_seconds: 2 });
    await status.reaches("down", /no answer within 2s/);
    await status.reaches("down", /HTTP 503/);
    await flowsAgain();
  });

  for (const [code, reason] of [
    [429, /HTTP 429: too many requests/],
    [418, /HTTP 418: this address is banned/],
  ]) {
    test(`HTTP ${code}, no sooner than Retry-After, whatever subscribers do`, async (t) => {
      const { binance, status, client, flowsAgain } = await start(t, { refusals: [{ status: code, retryAfter: 2 }] });
      await status.reaches("down", reason);
      await client.unsubscribeAsync(TOPIC);
      await client.subscribeAsync(TOPIC);
      await flowsAgain();
      assert.ok(binance.attempts[1] - binance.attempts[0] >= 2000);
    });
  }
});

test("a feed that its venue will not serve says so, and stays away", async (t) => {
  const { status } = await start(t, { refusals: [{ status: 451 }] });
  await status.reaches("down", /HTTP 451: it does not serve this country; next attempt in 90\d/);
});

test("a wss venue needs a certificate that the system trusts", async (t) => {
  const subject = "-subj /CN=venue -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
  const command = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -days 1 ${subject}`;
  const openssl = spawnSync("openssl", command.split(" "), { encoding: "utf8" });
  if (openssl.error) return t.skip("there is no openssl to make a certificate");
  const tls = { key: openssl.stdout, cert: openssl.stdout };

  const doubting = await start(t, { tls });
  await doubting.status.reaches("down", /invalid peer certificate/);
  assert.equal(doubting.binance.attempts.length, 0);

  process.env.SSL_CERT_FILE = await temporaryFile(t, "venue.pem", tls.cert);
  t.after(() => delete process.env.SSL_CERT_FILE);
  await (await start(t, { tls })).flowsAgain();
});
