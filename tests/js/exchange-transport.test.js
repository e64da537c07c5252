// How the REST client reaches a venue: TLS, a proxy, and a limit on answers.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:https";
import { test } from "node:test";

import { assertError, feed, serve, startTrader } from "./support/exchange.js";
import { temporaryFile } from "./support/feeds.js";

const CANCEL = ["b.CancelAllOpenOrders", { symbol: "A" }];

test("no key goes to a venue whose certificate is not trusted", async (t) => {
  const names = ["-subj", "/CN=venue", "-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"];
  const made = spawnSync("openssl", ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", "-", ...names]);
  if (made.error) return t.skip("there is no openssl to make a certificate");
  const paths = [];
  const server = createServer({ key: made.stdout, cert: made.stdout }, ({ url }, response) => {
    paths.push(url);
    response.end("{}");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const host = `127.0.0.1:${server.address().port}`;
  const config = feed("b", "binance-spot", { url: `wss://${host}`, rest_url: `https://${host}` });

  assertError(await (await startTrader(t, config)).call(...CANCEL), 503, /nothing was sent.*invalid peer certificate/);
  assert.deepEqual(paths, []);
  process.env.SSL_CERT_FILE = await temporaryFile(t, "venue.pem", made.stdout);
  t.after(() => delete process.env.SSL_CERT_FILE);
  assert.equal((await (await startTrader(t, config)).call(...CANCEL)).status, 200);
});

test("calls go through the feed's proxy, below the base's path", async (t) => {
  const venue = await serve(t, (_, response) => response.end('"directly"'));
  const proxy = await serve(t, ({ url }, response) => response.end(JSON.stringify(url)));
  const keys = { rest_url: `${venue.rest_url}/relay/`, proxy: proxy.rest_url };
  const { call } = await startTrader(t, feed("b", "binance-spot", venue, keys));
  assert.equal((await call("b.Ping")).result, `${venue.rest_url}/relay/api/v3/ping`);
});

test("an answer that is too large is given up", async (t) => {
  const venue = await serve(t, (_, response) => response.end(Buffer.alloc(33 << 20, " ")));
  const { call } = await startTrader(t, feed("b", "binance-spot", venue));
  assertError(await call("b.Ping"), 502, /the answer is over 33554432 bytes/);
});
