// The account streams of venues that have closed, against stand-ins.

import assert from "node:assert/strict";
import { test } from "node:test";
import { deflateRawSync } from "node:zlib";

import { KEY, assertNoSecrets, feed, hmac, serve, startTrader } from "./support/exchange.js";
import { Inbox } from "./support/inbox.js";

test("BitMEX's private tables follow a signed login", async (t) => {
  const partial = '{"table":"position","action":"partial","data":[{"avgEntryPrice":1.50}]}';
  const address = await serve(t, undefined, (socket, { url }) => {
    let isLoggedIn = false;
    socket.say({ info: "Welcome" });
    socket.on("message", (text) => {
      const request = JSON.parse(text);
      const [key, expires, signature] = request.args;
      isLoggedIn ||= key === KEY && expires > Date.now() / 1000 && signature === hmac(`GET${url}${expires}`);
      socket.say(isLoggedIn ? { success: true, request } : { status: 401, error: "Signature not valid.", request });
      if (isLoggedIn && request.args.includes("position")) socket.send(partial);
    });
  });
  const wrong = feed("wrong", "bitmex", address, { api_secret: "a-wrong-secret" });
  const { follow, hub } = await startTrader(t, feed("mex", "bitmex", address) + wrong);
  const { events, heard } = await follow("mex");
  assert.deepEqual(await events.next(), ["position", partial]);
  await (await follow("wrong")).reaches("down", /Signature not valid/);
  await assertNoSecrets(hub, heard);
});

test("BitMEX's rate limit is waited out", async (t) => {
  const address = await serve(t, undefined, (socket) =>
    socket.on("message", (text) => socket.say({ status: 429, error: "Rate limit exceeded.", meta: { retryAfter: 700 }, request: JSON.parse(text) })),
  );
  const { follow } = await startTrader(t, feed("mex", "bitmex", address));
  await (await follow("mex")).reaches("down", /rate limit.*next attempt in 700/);
});

test("Bittrex's order and balance deltas follow its challenge", async (t) => {
  const [steps, deltas] = [new Inbox(), { uO: '{"TY":0,"o":{"Q":1.50}}', uB: '{"N":2,"d":{"c":"BTC"}}' }];
  const note = (url) => steps.push([url.split("?")[0], new URLSearchParams(url.split("?")[1]).get("connectionToken")]);
  const onRequest = ({ url }, response) => {
    note(url);
    response.end(JSON.stringify({ ConnectionToken: "a+b/c", Response: "started" }));
  };
  const address = await serve(t, onRequest, (socket, { url }) => {
    note(url);
    socket.say({ C: "1", S: 1, M: [] });
    socket.on("message", (text) => {
      const { M, A, I } = JSON.parse(text);
      const R = M === "GetAuthContext" ? "a challenge" : A[0] === KEY && A[1] === hmac("a challenge", "sha512");
      socket.say({ I: String(I), R });
      const pushes = Object.entries(deltas).map(([M, json]) => ({ H: "C2", M, A: [deflateRawSync(json).toString("base64")] }));
      if (R === true) socket.say({ C: "2", M: pushes });
    });
  });
  const { events } = await (await startTrader(t, feed("trex", "bittrex", address))).follow("trex");
  assert.deepEqual(await events.take(2), [["order", deltas.uO], ["balance", deltas.uB]]);
  assert.deepEqual(steps.items, [["/signalr/negotiate", null], ["/signalr/connect", "a+b/c"], ["/signalr/start", "a+b/c"]]);
});
