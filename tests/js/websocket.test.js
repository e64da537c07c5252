// The WebSocket layer: Autobahn's cases on /echo, and compression in the fan-out.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { deflateRawSync } from "node:zlib";

import { OPEN, startHub } from "./support/hub.js";
import { openSocket } from "./support/socket.js";

const CONFIG = `${OPEN}\n[server]\necho = true\ndeflate = true`;

/** Runs Autobahn's cases with kosoku, and resolves to how many there were. */
async function autobahn(t, selection) {
  const hub = await startHub(t, CONFIG);
  const reports = join(hub.folder, "reports");
  await promisify(execFile)("kosoku", [`${hub.ws}/echo`, "-p", "4", "-o", reports, ...selection]);
  const [cases] = Object.values(JSON.parse(await readFile(join(reports, "index.json"))));
  for (const [id, { behavior, behaviorClose }] of Object.entries(cases)) {
    assert.match(`${behavior} ${behaviorClose}`, /^(OK|NON-STRICT|INFORMATIONAL) (OK|INFORMATIONAL)$/, id);
  }
  return Object.keys(cases).length;
}

test("Autobahn's 247 protocol cases pass", async (t) => {
  assert.equal(await autobahn(t, ["-x", "9.*", "-x", "12.*", "-x", "13.*"]), 247);
});

// All of sections 12 and 13 would take a debug build too long; CONTRIBUTING.md has the command.
test("a case from each of Autobahn's compression groups passes", async (t) => {
  assert.equal(await autobahn(t, ["-i", "12.*.3", "-i", "13.*.3"]), 12);
});

test("compressed binary messages are echoed, whole or in fragments", async (t) => {
  const hub = await startHub(t, CONFIG);
  const { socket, frames } = await openSocket(t, `${hub.ws}/echo`, [], { perMessageDeflate: { threshold: 0 } });
  assert.equal(socket.extensions, "permessage-deflate");
  for (const length of [0, 16, 1024, 131_072]) {
    for (const bytes of [randomBytes(length), Buffer.alloc(length, randomBytes(7))]) {
      socket.send(bytes);
      socket.send(bytes.subarray(0, 9), { fin: false });
      socket.send(bytes.subarray(9));
      assert.deepEqual(await frames.take(2), [bytes, bytes]);
    }
  }
});

test("subscribers with and without compression get the same message", async (t) => {
  const hub = await startHub(t, CONFIG);
  const offers = [false, true, { serverMaxWindowBits: 9 }];
  const clients = await Promise.all(offers.map((perMessageDeflate) => openSocket(t, `${hub.ws}/sgc`, [], { perMessageDeflate })));
  for (const { socket, frames } of clients) {
    socket.send('{"method":"sgc@subscribe","params":{"channel":"a"}}');
    await frames.take(2);
  }
  const text = "0.00000000, ".repeat(1000);
  await hub.publish("a", text);
  for (const { frames } of clients) assert.equal(JSON.parse(await frames.next()).result.message, text);
  assert.deepEqual(clients.map(({ socket }) => socket._socket.bytesRead < 2000), [false, true, true]);
});

test("input that inflates a thousandfold is fanned out a batch at a time, and whole", async (t) => {
  const hub = await startHub(t, CONFIG);
  const { socket, frames } = await openSocket(t, `${hub.ws}/stomp`, [], { perMessageDeflate: true });
  socket.send("CONNECT\naccept-version:1.2\n\n\0SUBSCRIBE\nid:0\ndestination:/topic/a\nreceipt:r\n\n\0");
  await frames.take(2);

  // One write, so one read. Replies overtake deliveries, so the receipt shows where a batch ended.
  const packed = (headers) => {
    const bytes = deflateRawSync(`SEND\ndestination:/topic/a\n${headers}\n${"x".repeat(500_000)}\0`);
    return Buffer.concat([Buffer.from([0xc1, 0xfe, bytes.length >> 8, bytes.length & 0xff, 0, 0, 0, 0]), bytes]);
  };
  socket._socket.write(Buffer.concat([...Array(11).fill(packed("")), packed("receipt:last\n")]));
  const commands = (await frames.take(13)).map((frame) => frame.split("\n", 1)[0]);
  assert.equal(commands[0], "MESSAGE");
  assert.deepEqual(commands.sort(), [...Array(12).fill("MESSAGE"), "RECEIPT"]);
});

test("compression is off unless it is asked for", async (t) => {
  const hub = await startHub(t);
  assert.equal((await openSocket(t, `${hub.ws}/sgc`, [], { perMessageDeflate: true })).socket.extensions, "");
});
