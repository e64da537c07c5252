// The load-test harness against servers that misbehave, and against bad options.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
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
  "a lengthened payload": [replacing({ 3: (all) => [all[2] + all[2]] }), { damaged: 1, lost: 1 }],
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

/** Resolves to the URL of a server that calls `answer(socket, text, request)` for each message. */
async function answering(t, answer) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  server.on("connection", (socket, request) => {
    socket.on("error", () => {});
    socket.on("message", (data) => answer(socket, data.toString(), request));
  });
  await once(server, "listening");
  t.after(() => server.close());
  return `ws://127.0.0.1:${server.address().port}`;
}

test("line ends between STOMP frames are no faults", async (t) => {
  const subscribers = [];
  const url = await answering(t, (socket, frame) => {
    if (frame.startsWith("CONNECT")) return socket.send("CONNECTED\nversion:1.2\n\n\0\n");
    if (frame.startsWith("SEND")) return subscribers.forEach((it) => it.send(`MESSAGE${frame.slice(4)}\r\n`));
    subscribers.push(socket);
    socket.send("\n");
    socket.send("RECEIPT\nreceipt-id:0\n\n\0\n");
  });
  assert.equal((await report(url, `fan-out ${BRIEFLY} -p stomp`)).deliveries, 60);
});

test("a feed's subscriber that is no longer sent anything fails the run", { concurrency: true }, async (t) => {
  const starvedAfter = (count) => async (t) => {
    const subscribers = [];
    const url = await answering(t, (socket) => {
      subscribers.push(socket);
      socket.send("ok");
    });
    let sent = 0;
    const feed = setInterval(() => {
      if (subscribers.length < 2) return;
      for (const socket of subscribers.slice(sent < count ? 0 : 1)) socket.send(`tick ${sent}`);
      sent += 1;
    }, 5);
    t.after(() => clearInterval(feed));
    assert.ok((await report(url, "feed -c ticks -s 2 -p bare -d 2 --timeout 4", 1)).faults.lost > 0);
  };
  await Promise.all([0, 3].map((count) => t.test(`after ${count} messages`, starvedAfter(count))));
});

test("a server whose process ends fails the run", async (t) => {
  const standIn = spawn("sleep", ["60"]);
  t.after(() => standIn.kill());
  const url = await serve(t, (socket, payloads) => {
    socket.send(payloads.at(-1));
    socket.on("close", () => standIn.kill());
  });
  const run = await report(url, `storm -s 1 -p bare -d 3 --pid ${standIn.pid}`, 1);
  assert.deepEqual(run.failures, ["the server's process ended during the run"]);
});

test("secrets that a server repeats are hidden", async (t) => {
  const url = await answering(t, (socket, _, request) => {
    socket.send(JSON.stringify(`\x1b[2J ${request.url} ${request.headers.authorization}`));
  });
  const { stderr } = await harness(`fan-out -s 1 -p sgc --token sesame-1 --url ${url}/?key=sesame%2D2`);
  assert.match(stderr, /key=\[hidden\] Bearer \[hidden\]/);
  assert.ok(!stderr.includes("sesame") && !stderr.includes("\x1b"), stderr);
});

test("every kind of subscriber counts against the open files", async (t) => {
  const url = await serve(t, () => {});
  for (const words of ["slow --stalled", "fairness --hot-subscribers"]) {
    assert.match((await harness(`${words} 10000000 -p bare --url ${url}`)).stderr, /do not fit the limit/);
  }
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
    [`--url ${url} --publish-url ${url.replace("//", "//me:pw@")}`, /not in the URL/],
    [`--url ${url} -d 0`, /--duration must be above 0/],
    [`--url ${url} --burst 4000000000`, /whole number from 1/],
    [`--url ${url} -c 10000000 --publishers 256`, /--channels times --publishers/],
  ]) {
    const { code, stderr } = await harness(`fan-out ${words}`);
    assert.match(stderr, cause);
    assert.equal(code, 2, words);
  }
});
