// The mqtt bridge against rumqttd.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";

import mqtt from "mqtt";

import { compliance, listen, startBridge } from "./support/bridges.js";
import { PASSWORD, USER, freePort, relayTo, startRumqttd, urlOf } from "./support/brokers.js";
import { Inbox } from "./support/inbox.js";

async function clientOf(t, broker, filter, received) {
  const options = { username: USER, password: PASSWORD, reconnectPeriod: 0 };
  const client = await mqtt.connectAsync(`mqtt://127.0.0.1:${broker.ports.tcp}`, options);
  t.after(() => client.end(true));
  client.on("error", () => {}).on("message", (_, payload) => received.push(payload.toString()));
  await client.subscribeAsync(filter);
  return client;
}

/** The bridge comes through a relay, which opens only once the test's own client has subscribed. */
async function peerOf(t, scheme, listener) {
  const [broker, port, received] = [await startRumqttd(t), await freePort(), new Inbox()];
  const relay = createServer(relayTo(broker.ports[listener]));
  t.after(() => relay.close());
  let client;
  const start = async () => {
    await broker.start();
    client = await clientOf(t, broker, "valves/1", received);
    await once(relay.listen(port, "127.0.0.1"), "listening");
  };
  await start();
  return {
    config: ({ wrongPassword }) => `url = "${urlOf(scheme, port, wrongPassword)}/mqtt"\nsubscribe = ["sensors/#"]`,
    cause: /user name and password/,
    secret: "ssword-not",
    inName: "sensors.1",
    outName: "valves.1",
    send: (text) => client.publishAsync("sensors/1", text, { qos: 1 }),
    received,
    keeps: true,
    stop: () => (relay.close(), broker.stop()),
    start,
  };
}

compliance({ kind: "mqtt", start: (t) => peerOf(t, "mqtt", "tcp") }, { kind: "mqtt", start: (t) => peerOf(t, "ws", "ws") });

for (const qos of [0, 1, 2]) {
  test(`at QoS ${qos}, a channel that is mapped both ways has each message once`, async (t) => {
    const [broker, remote] = [await startRumqttd(t), new Inbox()];
    const keys = `url = "${urlOf("mqtt", broker.ports.tcp)}"\nsubscribe = ["room/#"]\nqos = ${qos}
      inward = [{ from = "room.#", to = "chat.#" }]
      outward = [{ from = "chat.#", to = "room.#" }]`;
    const { hub, heard, live } = await startBridge(t, "mqtt", keys);
    const [local, client] = [await listen(t, hub, "chat.#"), await clientOf(t, broker, "room/#", remote)];
    await live();
    // More than may be unconfirmed at once.
    const texts = Array.from({ length: 120 }, (_, index) => `ours ${index}`);
    for (const text of texts) await hub.publish("chat.a", text);
    await heard.take(texts.length);
    await client.publishAsync("room/a", "theirs", { qos });
    await heard.next();
    await hub.publish("chat.a", "last");
    texts.push("theirs", "last");
    assert.deepEqual((await local.take(texts.length)).map(({ data }) => data), texts);
    assert.deepEqual(await remote.take(texts.length), texts);
  });
}

test("a retained value crosses in both directions", async (t) => {
  const [broker, remote] = [await startRumqttd(t), new Inbox()];
  const url = `url = "${urlOf("mqtt", broker.ports.tcp)}"`;
  await clientOf(t, broker, "mode", remote);
  const sender = await startBridge(t, "mqtt", url);
  await sender.hub.publish("b.out.mode", "eco", { retain: true });
  await remote.next();

  const receiver = await startBridge(t, "mqtt", `${url}\nsubscribe = ["mode"]`);
  await receiver.heard.next();
  const { data, retained } = await (await listen(t, receiver.hub, "b.in.mode")).next();
  assert.deepEqual({ data, retained }, { data: "eco", retained: true });
});
