// Plain messages between the nodes of a cluster, on a real NATS.

import assert from "node:assert/strict";
import { test } from "node:test";

import mqtt from "mqtt";

import { connect } from "./support/clients.js";
import { startCluster, untilReady } from "./support/cluster.js";
import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";

const GAP = { gap: "link" };

async function native(t, hub) {
  const client = await mqtt.connectAsync(`${hub.ws}/mqtt`, { protocolVersion: 5, reconnectPeriod: 0 });
  t.after(() => client.end(true));
  const messages = new Inbox();
  client.on("message", (topic, payload) => messages.push([topic, payload.toString()]));
  return Object.assign(client, { messages });
}

async function listener(t, hub, ...channels) {
  const client = await connect(t, hub, "sgc");
  for (const channel of channels) await client.subscribe(channel);
  return client.messages;
}

test("any channel name and any size of message cross", async (t) => {
  const { hubs } = await startCluster(t);
  const [publisher, exact, wild] = await Promise.all([0, 1, 1].map((node) => native(t, hubs[node])));
  const topics = ["a b/c\u00a0d", "/", "a//b/", "*/>", "v1.2/%2A/=", "日本/😀", "é".repeat(1000), "x/".repeat(100)];
  await exact.subscribeAsync(topics);
  await wild.subscribeAsync("#");
  const sent = [...topics.map((topic) => [topic, "hi"]), ["/", "0123456789".repeat(300_000)]];
  for (const [topic, payload] of sent) publisher.publish(topic, payload);
  for (const { messages } of [exact, wild]) assert.deepEqual(await messages.take(sent.length), sent);
});

test("a message crosses only to a node with a subscriber, and once however many match", async (t) => {
  const { hubs, servers } = await startCluster(t, { hubs: 3 });
  const inboxes = await Promise.all(["a.b.c", "a.*.c", "*.b.#", "#"].map((channel) => listener(t, hubs[1], channel)));
  await listener(t, hubs[2], "a.b", "a.*.d");
  const payload = "x".repeat(500_000);
  for (let count = 0; count < 4; count++) await hubs[0].publish("a.b.c", payload);
  for (const inbox of inboxes) await inbox.take(4);

  const { connections } = await servers[0].monitor("/connz");
  const copies = connections.map((connection) => Math.round(connection.out_bytes / payload.length));
  assert.deepEqual(copies.sort(), [0, 0, 4]);
});

test("one publisher's order holds across channels, while overlapping subscriptions come and go", async (t) => {
  const { hubs } = await startCluster(t);
  const [publisher, steady, fickle] = await Promise.all([0, 1, 1].map((node) => native(t, hubs[node])));
  await steady.subscribeAsync(["n/0", "n/1", "n/2", "n/3/+"]);
  const sent = [];
  for (let round = 0; round < 20; round++) {
    const churn = round % 2 ? fickle.unsubscribeAsync(["n/+", "n/#"]) : fickle.subscribeAsync(["n/+", "n/#"]);
    for (let n = 0; n < 300; n++) {
      sent.push([["n/0", "n/1", "n/2", `n/3/${n}`][(n * n + round) % 4], `${round}-${n}`]);
      publisher.publish(...sent.at(-1));
    }
    await churn;
  }
  assert.deepEqual(await steady.messages.take(sent.length), sent);
});

for (const [end, whose] of ["the publisher's", "the subscriber's"].entries()) {
  test(`when ${whose} link breaks, local traffic goes on, and only those who lost something hear of a gap`, async (t) => {
    const { hubs } = await startCluster(t);
    const [near, lost, whole] = await Promise.all([
      listener(t, hubs[0], "lost"),
      listener(t, hubs[1], "lost"),
      listener(t, hubs[1], "whole"),
    ]);
    await hubs[0].publish("whole", "before");
    assert.equal((await whole.next()).data, "before");

    hubs[end].cut();
    await untilReady(hubs[end], false);
    assert.match(await (await fetch(`${hubs[end].http}/readyz`)).text(), /not connected to NATS/);
    assert.equal((await hubs[0].publish("lost", "during")).status, 200);
    assert.equal((await near.next()).data, "during");
    // NATS must have passed it by before the link is back.
    const probe = await listener(t, hubs[0], "probe");
    await hubs[0].publish("probe", "");
    await probe.next();

    hubs[end].mend();
    assert.deepEqual(await lost.next(), { channel: "lost", data: GAP });
    await untilReady(hubs[end]);
    for (const [channel, inbox] of Object.entries({ lost, whole })) {
      await hubs[0].publish(channel, "after");
      assert.equal((await inbox.next()).data, "after");
    }
  });
}

test("a hub that starts before NATS serves alone, and joins when it comes", async (t) => {
  const { hubs, servers } = await startCluster(t, { hubs: 1 });
  await servers[0].kill();
  const late = await startHub(t, `${OPEN}\n[cluster]\nnats_url = "nats://localhost:${servers[0].port}"`);
  assert.equal((await fetch(`${late.http}/readyz`)).status, 503);
  const inbox = await listener(t, late, "news");
  await late.publish("news", "local");
  assert.equal((await inbox.next()).data, "local");

  await servers[0].start();
  await Promise.all([late, hubs[0]].map((hub) => untilReady(hub)));
  await until(async () => (await hubs[0].publish("news", "far"), inbox.items.some(({ data }) => data === "far")), "it");
});
