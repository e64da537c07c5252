// What the hub does at its limits, and that it goes on serving everyone else.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createConnection } from "node:net";
import { test } from "node:test";

import { connect } from "./support/clients.js";
import { OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { openSocket } from "./support/socket.js";

async function stomp(t, hub, destination) {
  const client = await openSocket(t, `${hub.ws}/stomp`);
  client.socket.send("CONNECT\naccept-version:1.2\n\n\0");
  if (destination) client.socket.send(`SUBSCRIBE\nid:0\ndestination:${destination}\nreceipt:r\n\n\0`);
  await client.frames.take(destination ? 2 : 1);
  return client;
}

test("400 MB pass a subscriber that has stopped reading", async (t) => {
  const [COUNT, BYTES] = [4000, 100_000];
  const hub = await startHub(t);
  const [stalled, healthy] = [await stomp(t, hub, "/topic/flood"), await stomp(t, hub, "/topic/flood")];
  stalled.socket.pause();
  let inOrder = 0;
  healthy.socket.removeAllListeners("message");
  healthy.socket.on("message", (frame) => (inOrder += frame.includes(`\nn:${inOrder}\n`) && frame.length > BYTES));

  const { socket } = await stomp(t, hub);
  const body = "x".repeat(BYTES);
  for (let n = 0; n < COUNT; n++) {
    if (n - inOrder > 80) await until(() => n - inOrder < 40, "the healthy subscriber");
    socket.send(`SEND\ndestination:/topic/flood\nn:${n}\ncontent-length:${BYTES}\n\n${body}\0`);
  }
  await until(() => inOrder === COUNT, "every message");

  stalled.socket.resume();
  const { code, reason } = await stalled.closed;
  assert.equal(code, 1008);
  assert.match(reason, /^slow consumer/);
  assert.match(stalled.frames.items.at(-1), /^ERROR\n.*slow consumer/s);
  assert.match(await (await fetch(`${hub.http}/metrics`)).text(), /^wirehub_slow_consumers_total 1$/m);
  if (process.platform === "linux") {
    const peakKb = Number(readFileSync(`/proc/${hub.child.pid}/status`, "utf8").match(/VmHWM:\s*(\d+)/)[1]);
    t.diagnostic(`the hub's peak resident memory was ${Math.round(peakKb / 1000)} MB`);
  }
});

test("overlapping subscriptions each get a copy, until the copies are too large together", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nmessage_bytes = 200_000\noutbox_bytes = 1_000_000`);
  const [greedy, modest] = [await stomp(t, hub), await stomp(t, hub, "/topic/a")];
  for (let id = 0; id < 100; id++) greedy.socket.send(`SUBSCRIBE\nid:${id}\ndestination:/topic/a\nreceipt:r\n\n\0`);
  await greedy.frames.take(100);
  await hub.publish("a", "small");
  assert.equal(new Set(await greedy.frames.take(100)).size, 100);

  const large = "x".repeat(100_000);
  await hub.publish("a", "", { headers: { large } });
  assert.match(await greedy.frames.next(), /^ERROR\n.*slow consumer/s);
  assert.ok((await modest.frames.take(2))[1].includes(large));
});

test("what is half sent, or silent, times out", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nhandshake_seconds = 1\nsilence_seconds = 3`);
  const answerTo = async (text) => {
    const socket = createConnection(hub.port, "127.0.0.1").setEncoding("latin1");
    socket.write(text);
    return (await socket.toArray()).join("");
  };
  const answering = await connect(t, hub, "sgc");
  const [head, body, handshake, silent] = await Promise.all([
    answerTo("GET /mqtt HTTP/1.1\r\nHost: a"),
    answerTo("POST /api/publish HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{"),
    openSocket(t, `${hub.ws}/mqtt`).then(({ closed }) => closed),
    openSocket(t, `${hub.ws}/sgc`, [], { autoPong: false }).then(({ closed }) => closed),
  ]);
  assert.equal(head, "");
  assert.match(body, /^HTTP\/1.1 408/);
  assert.match(handshake.reason, /handshake took too long/);
  assert.match(silent.reason, /silent/);
  await answering.subscribe("still.here");
});

test("sizes and counts past their limits are refused with the limit", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nmessage_bytes = 1000\nsubscriptions = 2\nretained_values = 1`);
  const client = await connect(t, hub, "signalr");
  for (const channel of ["a", "b", "a"]) await client.subscribe(channel);
  await assert.rejects(client.subscribe("c"), /at most 2 subscriptions/);

  const statuses = [];
  for (const channel of ["x", "x", "y"]) statuses.push((await hub.publish(channel, "v", { retain: true })).status);
  assert.deepEqual(statuses, [200, 200, 429]);

  const { socket, closed } = await openSocket(t, `${hub.ws}/sgc`);
  socket.send("x".repeat(1001));
  assert.deepEqual(await closed, { code: 1009, reason: "a message is larger than the limit of 1000 bytes" });
});

test("a connection's wildcards are limited in their total depth", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nsubscriptions = 100`);
  const { socket, frames } = await stomp(t, hub);
  const subscribe = (id) => socket.send(`SUBSCRIBE\nid:${id}\ndestination:/topic/${id}${".*".repeat(127)}\nreceipt:r\n\n\0`);
  for (let id = 0; id < 32; id++) subscribe(id);
  socket.send("UNSUBSCRIBE\nid:0\n\n\0");
  subscribe(32);
  subscribe(33);
  for (const frame of await frames.take(33)) assert.match(frame, /^RECEIPT/);
  assert.match(await frames.next(), /^ERROR.*at most 4096 segments/s);
});

test("the hub survives running out of descriptors", async (t) => {
  const hub = await startHub(t, OPEN, { ulimit: "-n 64" });
  const client = await connect(t, hub, "sgc");
  await client.subscribe("a");
  const crowd = Array.from({ length: 100 }, () => createConnection(hub.port, "127.0.0.1").on("error", () => {}));
  await Promise.all(crowd.map((socket) => once(socket, "connect")));
  await until(() => hub.output().includes("cannot accept connections"), "the warning");
  await client.publish("a", "during");

  for (const socket of crowd) socket.destroy();
  await hub.publish("a", "after");
  assert.deepEqual((await client.messages.take(2)).map(({ data }) => data), ["during", "after"]);
});

test("the soft limit on open files is raised at the start", { skip: process.platform !== "linux" }, async (t) => {
  const hub = await startHub(t, OPEN, { ulimit: "-Sn 64" });
  const [, soft, hard] = readFileSync(`/proc/${hub.child.pid}/limits`, "utf8").match(/Max open files\s+(\d+)\s+(\d+)/);
  assert.equal(soft, hard);
});

test("a reply never lands inside a frame that the socket took only a part of", async (t) => {
  const [COUNT, BYTES] = [120, 100_000];
  const hub = await startHub(t);
  const [stalled, publisher] = [await stomp(t, hub, "/topic/flood"), await stomp(t, hub)];
  stalled.socket.pause();
  const bodies = Array.from({ length: COUNT }, (_, n) => String(n).padEnd(BYTES, "x"));
  for (const body of bodies) {
    publisher.socket.send(`SEND\ndestination:/topic/flood\nreceipt:r\n\n${body}\0`);
    await publisher.frames.next();
    stalled.socket.ping();
  }
  stalled.socket.resume();
  const heard = (await stalled.frames.take(COUNT)).map((frame) => frame.split("\n\n")[1]);
  assert.ok(heard.every((body, n) => body === `${bodies[n]}\0`));
});
