// Input far past each limit on size and nesting, to a hub that has little memory.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createConnection } from "node:net";
import { join } from "node:path";
import { test } from "node:test";

import { connect } from "./support/clients.js";
import { CAPPED, OPEN, ROOT, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { openSocket } from "./support/socket.js";

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const DEEP = "[".repeat(500_000) + "]".repeat(500_000);
const STOMP = "CONNECT\naccept-version:1.2\n\n\0";
const MQTT = hex("10 0d 0004 4d515454 05 02 003c 00 0000");
const signalr = (protocol) => `{"protocol":"${protocol}","version":1}\x1e`;
const repeated = (count, frame) => Array.from({ length: count }, (_, index) => frame(index)).join("");
const sgc = (method, params, id = "1") => JSON.stringify({ jsonrpc: "2.0", method, params, id });

/** What is sent, on which path, and what the answers and the close must say. */
const CASES = [
  ["a message that inflates to 64 MB", "/sgc", [Buffer.alloc(64 << 20)], /limit of 4194304 bytes/],
  ["a long channel", "/sgc", [sgc("sgc@subscribe", { channel: "a".repeat(1e6) })], /2048/],
  ["a deep channel", "/sgc", [sgc("sgc@subscribe", { channel: `${"a.".repeat(128)}a` })], /128/],
  ["a long sgc id", "/sgc", [sgc("sgc@subscribe", { channel: "a" }, "x".repeat(1e6))], /256/],
  ["a deep sgc request", "/sgc", [DEEP], /"code":-32[67]00/],
  ["an MQTT packet of 256 MB", "/mqtt", [MQTT, hex("30 ffffff7f")], /limit of 4194304 bytes/],
  ["a STOMP body of 1 TB", "/stomp", [STOMP, `SEND\ndestination:/topic/a\ncontent-length:${2 ** 40}\n\n`], /limit of 4194304/],
  ["a STOMP body with no end", "/stomp", [STOMP, "SEND\ndestination:/topic/a\n\n", ...Array(5).fill("x".repeat(1e6))], /limit of 4194304/],
  ["many STOMP headers", "/stomp", [STOMP, `SEND\n${"a:b\n".repeat(1e5)}`], /128/],
  ["a long STOMP header", "/stomp", [STOMP, `SEND\na:${"b".repeat(1e6)}`], /16384/],
  ["many STOMP transactions", "/stomp", [STOMP, repeated(1000, (id) => `BEGIN\ntransaction:${id}\n\n\0`)], /64/],
  ["a SignalR message of 2 GB", "/signalr", [signalr("messagepack"), hex("ffffffff07")], /limit of 4194304/],
  ["a MessagePack array of 4 billion", "/signalr", [signalr("messagepack"), hex("06 ddffffffff 01")], /malformed/],
  ["a long SignalR id", "/signalr", [signalr("json"), `{"type":1,"invocationId":"${"x".repeat(1e6)}","target":"a","arguments":[]}\x1e`], /1024/],
  ["a deep Pusher frame", "/app/app-key?protocol=7", [DEEP], /pusher:error/],
];

test("past each limit comes a refusal that names it, and the hub serves on", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[server]\ndeflate = true`, CAPPED);
  for (const [name, path, sent, expected] of CASES) {
    await t.test(name, async (t) => {
      const { socket, frames, closed } = await openSocket(t, hub.ws + path);
      closed.then(({ reason }) => frames.push(reason));
      for (const frame of sent) socket.send(frame);
      await until(() => expected.test(frames.items.join()) || socket.readyState === socket.CLOSED, name);
      await until(() => frames.items.length, "an answer");
      assert.match(frames.items.join().slice(0, 2000), expected);
    });
  }

  const { socket, closed } = await openSocket(t, `${hub.ws}/sgc`);
  socket._socket.write(hex("82 ff 0000010000000000 00000000"));
  assert.equal((await closed).code, 1009);

  const head = createConnection(hub.port, "127.0.0.1");
  head.write(`GET / HTTP/1.1\r\n${"a: b\r\n".repeat(101)}\r\n`);
  assert.match((await head.toArray()).join(""), /^HTTP\/1.1 431/);

  const client = await connect(t, hub, "stomp");
  await client.subscribe("deep");
  const response = await fetch(`${hub.http}/api/publish`, { method: "POST", body: `{"channel":"deep","data":${DEEP}}` });
  assert.equal(response.status, 200);
  assert.equal((await client.messages.next()).channel, "deep");
});

test("the table of limits has every key of [limits]", async (t) => {
  const complaint = await startHub(t, "[limits]\nunknown = 1").catch(({ message }) => message);
  const keys = [...complaint.split("expected one of")[1].matchAll(/`(\w+)`/g)].map((match) => match[1]);
  const page = readFileSync(join(ROOT, "docs/limits.md"), "utf8");
  assert.ok(keys.includes("message_bytes"));
  assert.deepEqual(keys.filter((key) => !page.includes(`\`limits.${key}\``)), []);
});
