// The limits on connections, on rates, and on what all connections hold together.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createConnection } from "node:net";
import { test } from "node:test";

import PusherServer from "pusher";

import { connect } from "./support/clients.js";
import { CAPPED, OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { connect as connectMqtt, tcpPort, texts } from "./support/mqtt.js";
import { reload } from "./support/reload.js";
import { connect as connectSignalR } from "./support/signalr.js";
import { openSocket } from "./support/socket.js";

const limited = (limits) => `${OPEN}\n[proxies]\ntrusted = ["127.0.0.1"]\n[limits]\n${limits}\n`;
const from = (address) => ({ headers: { "x-forwarded-for": address } });

async function stomp(t, hub, destination) {
  const client = await openSocket(t, `${hub.ws}/stomp`);
  client.socket.send(`CONNECT\naccept-version:1.2\n\n\0SUBSCRIBE\nid:0\ndestination:/topic/${destination}\nreceipt:r\n\n\0`);
  await client.frames.take(2);
  return client;
}

test("a full hub refuses in each protocol's way, until a connection leaves", async (t) => {
  const hub = await startHub(t, limited("connections = 1"));
  const first = await openSocket(t, `${hub.ws}/sgc`);
  await until(async () => /^wirehub_connections{protocol="sgc"} 1/m.test(await (await fetch(`${hub.http}/metrics`)).text()), "a seat");

  await assert.rejects(connect(t, hub, "sgc"), /503/);
  await assert.rejects(connect(t, hub, "stomp"), /limit of 1 connections/);
  await assert.rejects(connect(t, hub, "signalr"), /limit of 1 connections/);
  await assert.rejects(connectSignalR(t, hub, { skipNegotiation: true }), /limit of 1 connections/);
  await assert.rejects(connectMqtt(t, hub), { code: 0x88 });
  await assert.rejects(connectMqtt(t, hub, { protocolVersion: 4 }), { code: 3 });
  assert.equal((await (await openSocket(t, `${hub.ws}/app/app-key?protocol=7`)).closed).code, 4100);
  assert.equal((await fetch(`${hub.http}/api/subscribe?channel=a`)).status, 503);
  assert.equal((await hub.publish("a", "needs no connection")).status, 200);

  first.socket.close();
  await first.closed;
  await connect(t, hub, "mqtt");
});

test("an address has its own limit, and an IPv6 client's is its /64", async (t) => {
  const hub = await startHub(t, limited("connections_per_address = 1"));
  const connectFrom = (address) => connectMqtt(t, hub, { wsOptions: from(address) });
  for (const address of ["192.0.2.1", "192.0.2.2", "2001:db8:0:1::1", "2001:db8:0:2::1"]) await connectFrom(address);
  for (const address of ["192.0.2.1", "::ffff:192.0.2.2", "2001:db8:0:1:ffff::2"]) {
    await assert.rejects(connectFrom(address), { code: 0x97 });
  }
  await assert.rejects(openSocket(t, `${hub.ws}/sgc`, [], from("192.0.2.1")), /429/);

  await reload(hub, limited("connections_per_address = 2"));
  await connectFrom("192.0.2.1");
  await assert.rejects(connectFrom("192.0.2.1"), { code: 0x97 });
});

test("an address cannot pass its limit with sockets that say nothing", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nconnections_per_address = 1\nhandshake_seconds = 600`);
  const crowd = Array.from({ length: 70 }, () => createConnection(hub.port, "127.0.0.1").on("error", () => {}).resume());
  await until(() => crowd.filter((socket) => socket.closed).length === 4, "the surplus to be closed");
  for (const socket of crowd) socket.destroy();
  await until(() => fetch(`${hub.http}/healthz`).catch(() => false), "room");
});

test("a subject's connections count together, however they log in", async (t) => {
  const hub = await startHub(t, limited("connections_per_subject = 2"));
  const [token, other] = [await hub.token({ sub: "a" }), await hub.token({ sub: "b" })];
  await connect(t, hub, "signalr", { token });
  const second = await connectMqtt(t, hub, { username: "a", password: token });
  for (const protocol of ["sgc", "stomp", "mqtt", "signalr"]) {
    await assert.rejects(connect(t, hub, protocol, { token }), /429|Quota exceeded|a subject may have at most 2/);
  }
  await connect(t, hub, "stomp", { token: other });
  for (let count = 0; count < 3; count++) await connect(t, hub, "stomp");
  await second.endAsync();
  await until(() => connect(t, hub, "stomp", { token }).catch(() => false), "the seat to be free");
});

for (const [key, who] of [["connects_per_second", "all clients together"], ["connects_per_address_per_second", "an address"]]) {
  test(`${key} refuses a burst, and then admits again`, async (t) => {
    const hub = await startHub(t, limited(`${key} = 2`));
    const attempt = () => connect(t, hub, "stomp").then(() => "", ({ message }) => message);
    assert.deepEqual([await attempt(), await attempt()], ["", ""]);
    assert.equal(await until(attempt, "a refusal"), `${who} may open at most 2 connections a second`);
    await until(async () => !(await attempt()), "room");
  });
}

test("each protocol hears that it publishes too fast, from the reload on", async (t) => {
  const hub = await startHub(t);
  const protocols = ["sgc", "stomp", "mqtt", "signalr"];
  const clients = await Promise.all(protocols.map((protocol) => connect(t, hub, protocol)));
  await reload(hub, limited("publishes_per_second = 2"));
  for (const { publish } of clients) {
    for (let count = 0; count < 2; count++) await publish("a", "within");
    const refusal = await until(() => publish("a", "more").then(() => false, String), "a refusal");
    assert.match(refusal, /at most 2 messages a second|Quota exceeded/);
  }
  await until(async () => (await hub.publish("a", "more")).status === 429, "a refusal");
  assert.equal((await hub.publish("a", "x", { token: await hub.token({ publish: ["a"] }) })).status, 200);
});

test("the rate breaks no transaction and loses no will, and QoS 0 is told by a close", async (t) => {
  const hub = await startHub(t, limited("publishes_per_second = 2"));
  const listener = await connectMqtt(t, hub);
  await listener.subscribeAsync("heard");
  const { socket } = await stomp(t, hub, "other");
  socket.send(`BEGIN\ntransaction:t\n\n\0${"SEND\ndestination:/topic/heard\ntransaction:t\n\nx\0".repeat(20)}COMMIT\ntransaction:t\n\n\0`);
  await listener.inbox.take(20);

  const hasty = await connectMqtt(t, hub, { will: { topic: "heard", payload: "gone" } });
  await hasty.subscribeAsync("other");
  for (let count = 0; count < 200; count++) hasty.publish("a", "x");
  assert.equal((await hasty.closed).reasonCode, 0x97);
  assert.deepEqual(texts(await listener.inbox.take(1)), ["gone"]);
});

test("past the limit on all queues the largest are closed, and what is shared counts once", async (t) => {
  const hub = await startHub(t, limited("queued_bytes = 12_000_000\noutbox_bytes = 2_000_000_000"), CAPPED);
  const sharing = await Promise.all(Array.from({ length: 10 }, () => stomp(t, hub, "shared")));
  const [worst, publisher] = [await stomp(t, hub, "own"), await connectMqtt(t, hub)];
  for (const { socket } of [worst, ...sharing]) socket.pause();
  const send = (topic) => publisher.publishAsync(topic, "x".repeat(500_000), { qos: 1 });
  for (let count = 0; count < 8; count++) await send("shared");
  await until(async () => (await send("own"), hub.output().includes("queued_bytes has been reached")), "the limit");

  for (const { socket } of [worst, ...sharing]) socket.resume();
  assert.equal((await worst.closed).code, 1013);
  assert.match(worst.frames.items.at(-1), /^ERROR\n.*all connections together held more than 12000000 bytes/s);
  for (const { frames } of sharing) for (const frame of await frames.take(8)) assert.match(frame.slice(0, 8), /^MESSAGE/);
});

test("what a stateful SignalR client leaves unacknowledged counts too", async (t) => {
  const hub = await startHub(t, limited("queued_bytes = 2_000_000"), CAPPED);
  const negotiated = await fetch(`${hub.http}/signalr/negotiate?negotiateVersion=1&useStatefulReconnect=true`, { method: "POST" });
  const { socket, frames, closed } = await openSocket(t, `${hub.ws}/signalr?id=${(await negotiated.json()).connectionToken}`);
  socket.send('{"protocol":"json","version":2}\x1e{"type":1,"invocationId":"1","target":"Subscribe","arguments":["a"]}\x1e');
  await frames.take(2);
  for (let count = 0; count < 5; count++) await hub.publish("a", "x".repeat(500_000));
  await closed;
  assert.match(frames.items.at(-1), /all connections together.*"allowReconnect":true/);
});

test("one large frame of tiny publications is fanned out in batches", async (t) => {
  const hub = await startHub(t, limited("message_bytes = 1_000_000\noutbox_bytes = 1_000_000"), CAPPED);
  const stalled = await stomp(t, hub, "a");
  stalled.socket.pause();
  const { socket, frames } = await openSocket(t, `${hub.ws}/mqtt`, "mqtt");
  const [CONNECT, PUBLISH, PING] = ["100c00044d5154540402003c0000", "300400016178", "c000"];
  socket.send(Buffer.from(CONNECT + PUBLISH.repeat(150_000) + PING, "hex"));
  await until(() => Buffer.concat(frames.items).toString("hex") === "20020000d000", "the answer to the ping");

  // One batch is queued whole, whatever its size. Only a later one finds the outbox over its limit.
  stalled.socket.resume();
  assert.match((await stalled.closed).reason, /^slow consumer/);
});

test("a client that asks for a roster again and again is made to wait", async (t) => {
  const hub = await startHub(t, limited("message_bytes = 1_000_000\noutbox_bytes = 1_000_000"), CAPPED);
  const signer = new PusherServer({ appId: "app-id", key: "app-key", secret: "app-secret" });
  const join = async (id, user_info) => {
    const client = await openSocket(t, `${hub.ws}/app/app-key?protocol=7`);
    const { socket_id } = JSON.parse(JSON.parse(await client.frames.next()).data);
    const signed = signer.authorizeChannel(socket_id, "presence-a", { user_id: id, user_info });
    const request = JSON.stringify({ event: "pusher:subscribe", data: { channel: "presence-a", ...signed } });
    client.socket.send(request);
    assert.match(await client.frames.next(), /subscription_succeeded/);
    return { ...client, request };
  };
  await Promise.all(Array.from({ length: 99 }, (_, id) => join(`${id}`, "x".repeat(900))));
  const { socket, frames, request } = await join("greedy", {});

  // All in one read, and the last is something that others can see.
  socket.pause();
  socket._socket.cork();
  for (let count = 0; count < 200; count++) socket.send(request);
  socket.send(JSON.stringify({ event: "pusher:subscribe", data: { channel: "marker" } }));
  socket._socket.uncork();
  const api = new PusherServer({ appId: "app-id", key: "app-key", secret: "app-secret", host: "127.0.0.1", port: hub.port });
  const isMarked = async () => (await (await api.get({ path: "/channels/marker" })).json()).occupied;
  await until(() => socket._socket.readableLength > 0, "the first roster");
  assert.equal(await isMarked(), false);
  socket.resume();
  await frames.take(201);
  assert.equal(await isMarked(), true);
});

test("a frame that stops halfway times out", async (t) => {
  const config = `${OPEN}\n[stomp]\ntcp_listen = "127.0.0.1:0"\n`;
  const hub = await startHub(t, config);
  const idle = await connect(t, hub, "stomp");
  const native = createConnection(await tcpPort(hub, "stomp"), "127.0.0.1");
  native.write("CONNECT\naccept-version:1.2\n\n\0");
  await once(native, "readable");
  const [cut, fragmented] = [await openSocket(t, `${hub.ws}/sgc`), await openSocket(t, `${hub.ws}/sgc`)];
  // Only now, so that no handshake has to be quick.
  await reload(hub, `${config}[limits]\nhandshake_seconds = 1`);
  native.write("SEND\ndestina");
  cut.socket._socket.write(Buffer.from([0x81, 0x85, 0, 0, 0, 0, 0x7b]));
  fragmented.socket.send("{", { fin: false });
  assert.match((await native.toArray()).join(""), /^CONNECTED.*ERROR.*silent/s);
  for (const { closed } of [cut, fragmented]) assert.match((await closed).reason, /silent/);
  await idle.subscribe("still.here");
});
