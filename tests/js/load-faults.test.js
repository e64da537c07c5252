// The load-test harness against servers that misbehave, and against bad options.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";

import { WebSocketServer } from "ws";

import { BRIEFLY, NO_FAULTS, harness, report } from "./support/load.js";

/**
 * Serves the `bare` protocol. The first subscriber's messages go through `tamper(socket, payloads)`,
 * which gets all so far, the newest last. Resolves to the URL.
 */
async function serve(t, tamper, options = {}) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0, ...options });
  const [subscribers, payloads] = [[], []];
  server.on("connection", (socket) => {
    socket.on("error", () => {}); // The harness leaves with a reset.
    socket.on("message", (data) => {
      const [verb, , payload] = data.toString().split(" ");
      if (verb === "sub") {
        subscribers.push(socket);
        return socket.send("ok");
      }
      payloads.push(payload);
      tamper(subscribers[0], payloads, socket);
      for (const subscriber of subscribers.slice(1)) subscriber.send(payload);
    });
  });
  await once(server, "listening");
  t.after(() => server.close());
  return `ws://127.0.0.1:${server.address().port}`;
}

/** Sends `instead(payloads)` in place of the messages whose numbers, from 1, are its keys. */
const replacing = (instead) => (socket, payloads) => {
  for (const payload of instead[payloads.length]?.(payloads) ?? payloads.slice(-1)) socket.send(payload);
};

const FAULTS = {
  "a lost message": [replacing({ 3: () => [] }), { lost: 1 }],
  "a lost last message": [replacing({ 10: () => [] }), { lost: 1 }],
  "a duplicate": [replacing({ 3: (all) => [all[2], all[2]] }), { duplicated: 1 }],
  "a swap": [replacing({ 3: () => [], 4: (all) => [all[3], all[2]] }), { reordered: 1 }],
  "a cut payload": [replacing({ 3: (all) => [all[2].slice(0, -1)] }), { damaged: 1, lost: 1 }],
  "a disconnection": [
    (socket, all) => (all.length < 10 ? socket.send(all.at(-1)) : socket.close(1013, "busy")),
    { disconnected: 1, lost: 1 },
    /code 1013, "busy"/,
  ],
};

test("any fault fails the run", { concurrency: true }, async (t) => {
  const check = ([name, [tamper, faults, reason = /^1 /]]) =>
    t.test(name, async (t) => {
      const run = await report(await serve(t, tamper), `fan-out ${BRIEFLY} -p bare --timeout 4`, 1);
      assert.deepEqual(run.faults, { ...NO_FAULTS, ...faults });
      assert.match(run.failures[0], reason);
    });
  await Promise.all(Object.entries(FAULTS).map(check));
});

test("fragments, pings and another server's compression are no faults", async (t) => {
  const inPieces = (socket, payloads) => {
    socket.send(payloads.at(-1).slice(0, 20), { fin: false });
    socket.ping("there?");
    socket.send(payloads.at(-1).slice(20));
  };
  const compressing = { perMessageDeflate: { threshold: 0 } };
  assert.equal((await report(await serve(t, inPieces), `fan-out ${BRIEFLY} -p bare`)).deliveries, 60);
  const url = await serve(t, inPieces, compressing);
  assert.equal((await report(url, `fan-out ${BRIEFLY} -p bare --deflate`)).deliveries, 60);

  const declined = await harness(`fan-out -s 1 -p bare --deflate --url ${await serve(t, inPieces)}`);
  assert.match(declined.stderr, /declined permessage-deflate/);
});

test("a server's stall counts against every message that was due during it", async (t) => {
  const stallAtFirst = (socket, payloads, publisher) => {
    socket.send(payloads.at(-1));
    if (payloads.length > 1) return;
    publisher.pause();
    setTimeout(() => publisher.resume(), 1000);
  };
  // These overfill the socket, so most are written after the stall; they were due before it ended.
  const words = "fan-out -s 1 -p bare --size 1000000 --rate 400 -d 100ms --warm-up 0";
  const run = await report(await serve(t, stallAtFirst), words);
  assert.equal(run.deliveries, 40);
  assert.ok(run.latency_ms.p50 >= 850 && run.publishing.held_back > 0, JSON.stringify(run.publishing));
});

test("bad options are refused with their cause", async (t) => {
  const url = await serve(t, () => {});
  for (const [words, cause] of [
    ["--url http://127.0.0.1:1", /expected a URL such as/],
    [`--url ${url} -s 0`, /whole number from 1/],
    [`--url ${url} -s 10000000`, /open files/],
    [`--url ${url} --size 39`, /40\.\./],
    [`--url ${url} --rate NaN`, /0 or more/],
    [`--url ${url} --prefix a.#`, /wildcard/],
    [`--url ${url} --max-cpu 100`, /--pid/],
    [`--url ${url} --pid 4294967295`, /cannot read process/],
    [`--url ${url} --ca-file absent.pem`, /cannot read absent\.pem/],
    [`--url ${url} -p sgc --in-flight 4`, /speaks mqtt/],
    [`--url ${url}/mqtt -p mqtt,sgc`, /base URL/],
    [`--url ${url} -s 1 -p bare --wildcards`, /bare has no wildcards/],
    [`--url ${url} --token a\r\nb`, /control character/],
  ]) {
    const { code, stderr } = await harness(`fan-out ${words}`);
    assert.match(stderr, cause);
    assert.equal(code, 2, words);
  }
});
