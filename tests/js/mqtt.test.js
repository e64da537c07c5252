// MQTT 3.1, 3.1.1 and 5, with MQTT.js.

import assert from "node:assert/strict";
import { test } from "node:test";

import { OPEN, startHub } from "./support/hub.js";
import { VERSIONS, connect, tcpPort, texts } from "./support/mqtt.js";
import { openSocket } from "./support/socket.js";

const bytes = (hex) => Buffer.from(hex.replaceAll(" ", ""), "hex");

/** A bare socket past its CONNECT. */
async function rawClient(t, hub, { level = 5, keepAlive = "0000" } = {}) {
  const raw = await openSocket(t, `${hub.ws}/mqtt`, ["mqtt"]);
  const start = level === 5 ? `10 0e 0004 4d515454 05 02 ${keepAlive} 00` : `10 0d 0004 4d515454 04 02 ${keepAlive}`;
  raw.socket.send(bytes(`${start} 0001 3${level}`));
  assert.equal((await raw.frames.next())[3], 0);
  return raw;
}

for (const [name, version] of Object.entries(VERSIONS)) {
  test(`MQTT ${name} carries any bytes, in order, at each QoS`, async (t) => {
    const hub = await startHub(t);
    const [publisher, subscriber] = await Promise.all([connect(t, hub, version), connect(t, hub, version)]);
    const payloads = [Buffer.alloc(0), Buffer.from('"é"\n\0'), Buffer.alloc(200_000, 0xff)];
    payloads.push(...Array.from({ length: 100 }, (_, index) => Buffer.from(String(index))));
    const [granted] = await subscriber.subscribeAsync("plant/+/v1.2/#", { qos: 2 });
    assert.equal(granted.qos, 2);

    for (const qos of [0, 1, 2]) {
      await Promise.all(payloads.map((payload) => publisher.publishAsync("plant//v1.2", payload, { qos })));
      const packets = await subscriber.inbox.take(payloads.length);
      assert.deepEqual(
        packets.map((packet) => [packet.topic, packet.qos, packet.payload]),
        payloads.map((payload) => ["plant//v1.2", qos, payload]),
      );
    }

    await subscriber.unsubscribeAsync("plant/+/v1.2/#");
    await subscriber.subscribeAsync("marker");
    await publisher.publishAsync("plant//v1.2", "unheard");
    await publisher.publishAsync("marker", "end");
    assert.deepEqual(texts(await subscriber.inbox.take(1)), ["end"]);
  });

  test(`MQTT ${name} refuses a wrong password`, async (t) => {
    const hub = await startHub(t);
    const login = { ...version, username: "ada", password: "not a token" };
    await assert.rejects(connect(t, hub, login), { code: name === "5" ? 0x86 : 4 });
  });
}

test("a retained message is replayed, replaced and deleted", async (t) => {
  const hub = await startHub(t);
  const client = await connect(t, hub);
  const retain = (topic, text) => client.publishAsync(topic, text, { retain: true, qos: 1 });
  const heard = async (count) => (await client.inbox.take(count)).map((packet) => `${packet.payload} ${packet.retain}`);
  await Promise.all([retain("r/a", "old"), retain("r/a", "new"), retain("r/b", "deleted"), retain("r/b", "")]);

  await client.subscribeAsync("r/#", { rh: 1 });
  await retain("r/a", "live");
  assert.deepEqual(await heard(2), ["new true", "live false"]);

  await client.subscribeAsync({ "r/#": { qos: 0, rh: 1 }, resubscribe: true });
  await client.subscribeAsync("r/+", { rh: 2, rap: true });
  await retain("r/a", "as published");
  assert.deepEqual(await heard(1), ["as published true"]);

  await client.subscribeAsync({ "r/#": { qos: 0, rh: 0 }, resubscribe: true });
  await client.publishAsync("r/c", "end");
  assert.deepEqual(await heard(2), ["as published true", "end false"]);
});

test("a message keeps its properties", async (t) => {
  const client = await connect(t, await startHub(t));
  const properties = {
    payloadFormatIndicator: true,
    contentType: "text/plain",
    responseTopic: "replies/v1.2",
    correlationData: bytes("00ff"),
    userProperties: { event: "tick", repeated: ["1", "2"] },
  };
  await client.subscribeAsync("a");
  await client.publishAsync("a", "é", { properties: { ...properties, messageExpiryInterval: 600 } });
  const { messageExpiryInterval, userProperties, ...rest } = (await client.inbox.next()).properties;
  assert.deepEqual({ ...rest, userProperties: { ...userProperties } }, properties);
  assert.ok(messageExpiryInterval > 500 && messageExpiryInterval <= 600);
});

test("overlapping filters give one copy, and No Local none of a client's own", async (t) => {
  const hub = await startHub(t);
  const [client, other] = await Promise.all([connect(t, hub), connect(t, hub)]);
  await client.subscribeAsync("a/#", { qos: 0, properties: { subscriptionIdentifier: 1 } });
  await client.subscribeAsync("+/b", { qos: 1, nl: true, properties: { subscriptionIdentifier: 268_435_455 } });
  await other.publishAsync("a/b", "both", { qos: 2 });
  await hub.settle();
  await client.publishAsync("x/b", "neither", { qos: 2 });
  await client.publishAsync("a/b", "one", { qos: 2 });
  const packets = await client.inbox.take(2);
  assert.deepEqual(
    packets.map(({ payload, qos, properties }) => [`${payload}`, qos, properties.subscriptionIdentifier]),
    [
      ["both", 1, [1, 268_435_455]],
      ["one", 0, 1],
    ],
  );
});

test("a filter that starts with a wildcard misses $ topics, whatever the grant", async (t) => {
  const hub = await startHub(t);
  const grant = ["#", "$app.#"];
  const password = await hub.token({ subscribe: grant, publish: grant });
  const client = await connect(t, hub, { username: "token", password });
  await client.subscribeAsync(["#", "$app/named"]);
  for (const topic of ["$app/other", "$app/named"]) await client.publishAsync(topic, topic);
  assert.deepEqual(texts(await client.inbox.take(1)), ["$app/named"]);
});

test("aliases work both ways, within the client's limits", async (t) => {
  const hub = await startHub(t);
  const publisher = await connect(t, hub, { autoAssignTopicAlias: true });
  const properties = { topicAliasMaximum: 1, receiveMaximum: 2, maximumPacketSize: 100 };
  const subscriber = await connect(t, hub, { properties });
  await subscriber.subscribeAsync("a/+", { qos: 1 });
  await publisher.publishAsync("a/large", "x".repeat(100), { qos: 1 });
  const topics = Array.from({ length: 50 }, (_, index) => `a/${index % 2}`);
  await Promise.all(topics.map((topic) => publisher.publishAsync(topic, "", { qos: 1 })));
  assert.deepEqual(
    (await subscriber.inbox.take(50)).map((packet) => [packet.topic, packet.properties?.topicAlias]),
    topics.map((topic) => [topic, topic === "a/0" ? 1 : undefined]),
  );
});

test("a will is published when a client drops, not when it says goodbye", async (t) => {
  const hub = await startHub(t);
  const watcher = await connect(t, hub);
  await watcher.subscribeAsync("wills", { qos: 1 });
  const mortal = (payload, options) => connect(t, hub, { will: { topic: "wills", payload, qos: 1 }, ...options });

  await (await mortal("polite")).endAsync();
  await (await mortal("asked for")).endAsync(false, { reasonCode: 4 });
  assert.deepEqual(texts(await watcher.inbox.take(1)), ["asked for"]);
  (await mortal("dropped", VERSIONS["3.1.1"])).stream.destroy();
  const will = await watcher.inbox.next();
  assert.deepEqual([`${will.payload}`, will.qos], ["dropped", 1]);
});

test("a refusal has its code, and the connection goes on", async (t) => {
  const client = await connect(t, await startHub(t));
  await assert.rejects(client.publishAsync("private-a", "", { qos: 1 }), { code: 0x87 });
  await assert.rejects(client.subscribeAsync("private-a"), (error) => error.packet.granted[0] === 0x87);
  await client.subscribeAsync("a");
  await client.publishAsync("a", "still here");
  assert.deepEqual(texts(await client.inbox.take(1)), ["still here"]);
});

test("MQTT runs over plain TCP", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[mqtt]\ntcp_listen = "127.0.0.1:0"`);
  const client = await connect(t, hub, { url: `mqtt://127.0.0.1:${await tcpPort(hub, "mqtt")}` });
  await client.subscribeAsync("a", { qos: 2 });
  await client.publishAsync("a", "hi", { qos: 2 });
  assert.deepEqual(texts(await client.inbox.take(1)), ["hi"]);
});

test("a silent client is closed with Keep Alive timeout", async (t) => {
  const raw = await rawClient(t, await startHub(t), { keepAlive: "0001" });
  const disconnect = await raw.frames.next();
  assert.deepEqual([disconnect[0], disconnect[2]], [0xe0, 0x8d]);
  await raw.closed;
});

test("malformed input closes its sender and nobody else", async (t) => {
  const hub = await startHub(t);
  const bystander = await connect(t, hub);
  await bystander.subscribeAsync("#");

  for (const [input, code] of [
    [bytes("36 06 0001 61 0001 00"), 0x81], // QoS 3
    [bytes("30 05 0002 c328 00"), 0x81], // a topic that is not UTF-8
    [bytes("30 ff ff ff ff"), 0x81], // a length of five bytes
    [bytes("30 04 0001 23 00"), 0x82], // a wildcard in a topic
    [bytes("30 ff ff ff 7f"), 0x95], // 256 MiB
    ["text", 0x82],
  ]) {
    const [v5, v3] = await Promise.all([rawClient(t, hub), rawClient(t, hub, { level: 4 })]);
    for (const raw of [v5, v3]) raw.socket.send(input);
    await Promise.all([v5.closed, v3.closed]);
    const disconnect = await v5.frames.next();
    assert.deepEqual([disconnect[0], disconnect[2], v3.frames.items], [0xe0, code, []]);
  }

  await bystander.publishAsync("a", "undisturbed");
  assert.deepEqual(texts(await bystander.inbox.take(1)), ["undisturbed"]);
});
