// One space of channels: what is published in any protocol reaches all of them.

import assert from "node:assert/strict";
import { test } from "node:test";

import mqtt from "mqtt";

import { PROTOCOLS, connect } from "./support/clients.js";
import { startHub } from "./support/hub.js";
import { Inbox } from "./support/inbox.js";
import { openSocket } from "./support/socket.js";

const AWKWARD = 'say "hi"\nback\\slash\r\n\ttab \u001e \0 café € 日本 😀';

async function everyone(t, hub, channel) {
  const clients = await Promise.all(PROTOCOLS.map((protocol) => connect(t, hub, protocol)));
  await Promise.all(clients.map((client) => client.subscribe(channel)));
  return clients;
}

test("a message published in any of the six reaches all six once, unchanged", async (t) => {
  const hub = await startHub(t);
  const clients = await everyone(t, hub, "prices.btc.usd");
  const texts = PROTOCOLS.flatMap((protocol) => [`${protocol}: ${AWKWARD}`, JSON.stringify({ [protocol]: AWKWARD })]);
  for (const [index, text] of texts.entries()) {
    await clients[index >> 1].publish("prices.btc.usd", text);
    await hub.settle();
  }
  await hub.publish("prices.btc.usd", "end");

  const expected = [...texts.map((text, index) => (index % 2 ? JSON.parse(text) : text)), "end"];
  for (const [index, { messages }] of clients.entries()) {
    const wanted = expected.map((data) => ({ channel: "prices.btc.usd", data }));
    assert.deepEqual(await messages.take(expected.length), wanted, PROTOCOLS[index]);
  }
});

test("a retained value greets a late subscriber in every protocol, until it is deleted", async (t) => {
  const hub = await startHub(t);
  await hub.publish("state", "old", { retain: true });
  await hub.publish("state", { n: 2 }, { retain: true });
  await hub.publish("state", "not kept");
  await hub.settle();
  for (const { messages } of await everyone(t, hub, "state")) {
    assert.deepEqual(await messages.next(), { channel: "state", data: { n: 2 } });
  }

  await hub.publish("state", "", { retain: true });
  const later = await everyone(t, hub, "state");
  await hub.publish("state", "live");
  for (const { messages } of later) assert.equal((await messages.next()).data, "live");
});

test("a wildcard subscriber sees a burst over many channels in the order published", async (t) => {
  const hub = await startHub(t);
  const protocols = PROTOCOLS.filter((protocol) => protocol !== "pusher");
  const clients = await Promise.all(protocols.map((protocol) => connect(t, hub, protocol)));
  await Promise.all(clients.map((client) => client.subscribe("burst.*.#")));

  const publisher = await mqtt.connectAsync(`${hub.ws}/mqtt`);
  t.after(() => publisher.end(true));
  const burst = Array.from({ length: 1000 }, (_, n) => ({ channel: `burst.${(n * n) % 7}`, data: `n${n}` }));
  for (const { channel, data } of burst) publisher.publish(channel.replace(".", "/"), data);
  for (const { messages } of clients) assert.deepEqual(await messages.take(burst.length), burst);
});

test("bytes that are not text reach MQTT as they are, and sgc as marked base64", async (t) => {
  const hub = await startHub(t);
  const bytes = Buffer.from([0xff, 0, 0xfe]);
  const native = await mqtt.connectAsync(`${hub.ws}/mqtt`);
  t.after(() => native.end(true));
  const payloads = new Inbox();
  native.on("message", (_topic, payload) => payloads.push(payload));
  await native.subscribeAsync("raw");
  const { socket, frames } = await openSocket(t, `${hub.ws}/sgc`);
  socket.send('{"method":"sgc@subscribe","params":{"channel":"raw"}}');
  await frames.take(2);

  await hub.publish("raw", bytes.toString("base64"), { encoding: "base64" });
  assert.deepEqual(await payloads.next(), bytes);
  assert.deepEqual(JSON.parse(await frames.next()).result, {
    method: "sgc@event",
    channel: "raw",
    message: "/wD+",
    encoding: "base64",
  });
});

test("on / the subprotocol picks the protocol", async (t) => {
  const hub = await startHub(t);
  for (const [offers, chosen] of [
    [["v10.stomp", "v12.stomp"], "v12.stomp"],
    [["chat", "mqtt"], "mqtt"],
    [["quotes.dataset.esegece.com"], "quotes.dataset.esegece.com"],
  ]) {
    assert.equal((await openSocket(t, `${hub.ws}/`, offers)).socket.protocol, chosen);
  }
  await assert.rejects(openSocket(t, `${hub.ws}/ws`, ["broker.esegece.com"]), /400/);
  await assert.rejects(openSocket(t, `${hub.ws}/ws`), /400/);
});

test("at shutdown every client is told, and the hub exits with 0", async (t) => {
  const hub = await startHub(t);
  const clients = await Promise.all(["sgc", "stomp", "mqtt", "signalr"].map((protocol) => connect(t, hub, protocol)));
  hub.child.kill("SIGTERM");
  for (const { ended } of clients) assert.match(await ended, /shutting down/);
  assert.deepEqual(await hub.exited, [0, null]);
});
