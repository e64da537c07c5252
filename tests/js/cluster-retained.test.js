// Retained values across the nodes of a cluster.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connect as connectAny } from "./support/clients.js";
import { startCluster, untilReady } from "./support/cluster.js";
import { numbers, RULES } from "./support/history.js";
import { until } from "./support/inbox.js";
import { connect, texts } from "./support/mqtt.js";
import { openSgc } from "./support/sgc.js";

const RETAIN = { qos: 1, retain: true };

/** What a new subscriber of `filter` is given as retained. */
async function retained(t, hub, filter) {
  const [client, marker] = [await connect(t, hub), `marker/${Math.random()}`];
  await client.subscribeAsync([filter, marker]);
  await client.publishAsync(marker, "");
  await until(() => client.inbox.items.at(-1)?.topic === marker, "the marker");
  await client.endAsync();
  return texts(client.inbox.items.filter((packet) => packet.retain));
}

test("retained values in a cluster", async (t) => {
  const { hubs, servers, addHub } = await startCluster(t, { config: RULES });
  const [a, b] = hubs;
  const publisher = await connect(t, a);
  publisher.on("error", () => {});

  await t.test("a value is on every node when it is acknowledged, and so is its deletion", async (t) => {
    await publisher.publishAsync("set/1", "one", RETAIN);
    await (await connect(t, b)).publishAsync("set/2", "two", RETAIN);
    for (const hub of hubs) assert.deepEqual(await retained(t, hub, "set/#"), ["one", "two"]);
    await publisher.publishAsync("set/1", "", RETAIN);
    for (const hub of hubs) assert.deepEqual(await retained(t, hub, "set/#"), ["two"]);

    await publisher.publishAsync("brief", "soon gone", { ...RETAIN, properties: { messageExpiryInterval: 1 } });
    await until(async () => (await retained(t, b, "brief")).length === 0, "the value to expire");
  });

  await t.test("a cache channel's last event reaches a later subscriber elsewhere", async (t) => {
    await (await connectAny(t, a, "pusher")).publish("cache-price", "12");
    const late = await connectAny(t, b, "pusher");
    await late.subscribe("cache-price");
    assert.equal(String((await late.messages.next()).data), "12");
  });

  for (const topic of ["join", "memory/join"]) {
    await t.test(`on ${topic}, each new subscriber has a value either as retained or live`, async (t) => {
      let [last, isDone] = [0, false];
      const flow = async () => {
        while (!isDone) await publisher.publishAsync(topic, String(++last), RETAIN);
      };
      const [flows, clients] = [Promise.all([flow(), flow(), flow()]), []];
      await until(() => last > 6, "a first value");
      for (let index = 0; index < 10; index++) {
        clients.push(await connect(t, hubs[index % 2]));
        await clients.at(-1).subscribeAsync(topic);
      }
      isDone = true;
      await flows;
      await publisher.publishAsync(topic, String(++last), RETAIN);
      for (const { inbox } of clients) {
        await until(() => texts(inbox.items).includes(String(last)), "the last value");
        assert.deepEqual(texts(inbox.items), numbers(Number(inbox.items[0].payload), last));
        assert.ok(inbox.items[0].retain);
      }
    });
  }

  await t.test("one publisher's retained and plain messages stay in order", async (t) => {
    const clients = await Promise.all(hubs.map((hub) => connect(t, hub)));
    for (const client of clients) await client.subscribeAsync("mixed");
    for (const text of numbers(1, 600)) {
      publisher.publish("mixed", text, { retain: text % 7 === 0 });
      if (text % 5 === 0) await new Promise(setImmediate);
    }
    for (const client of clients) assert.deepEqual(texts(await client.inbox.take(600)), numbers(1, 600));
    assert.deepEqual(await retained(t, b, "mixed"), ["595"]);
  });

  await t.test("a later node has all values: sgc's lists, and one larger than NATS takes", async (t) => {
    const writers = await Promise.all(hubs.map((hub) => openSgc(t, hub)));
    for (const [index, message] of ["dropped", "", "1", "2", "3"].entries()) {
      await writers[index % 2].ask("sgc@publish", { channel: "list", message, queue: "queueLevel2", qos: "qosLevel1" });
    }
    const large = "0123456789".repeat(250_000);
    await publisher.publishAsync("large", large, RETAIN);
    const c = await addHub();
    for (const hub of [b, c]) {
      assert.deepEqual(await retained(t, hub, "list"), ["1", "2", "3"]);
      assert.ok((await retained(t, hub, "large"))[0] === large);
      assert.deepEqual(await retained(t, hub, "set/#"), ["two"]);
    }
    await c.kill();
  });

  await t.test("a node that is cut off refuses, and then catches up and tells of the gap", async (t) => {
    const client = await connect(t, b);
    await client.subscribeAsync("away");
    b.cut();
    await untilReady(b, false);
    const refusal = await b.publish("away", "refused", { retain: true });
    assert.equal(refusal.status, 503);
    assert.match((await refusal.json()).error.message, /cluster is unavailable/);
    for (const text of ["missed", "latest"]) await publisher.publishAsync("away", text, RETAIN);
    await publisher.publishAsync("set/2", "", RETAIN);
    b.mend();
    assert.deepEqual(texts(await client.inbox.take(2)), ['{"gap":"link"}', "latest"]);
    await until(async () => (await retained(t, b, "set/#")).length === 0, "the deletion");
  });

  await t.test("values outlast every hub and NATS", async (t) => {
    await Promise.all([a.kill(), b.kill(), servers[0].kill()]);
    await servers[0].start();
    assert.deepEqual(await retained(t, await addHub(), "away"), ["latest"]);
  });
});

test("the limit on retained values is the cluster's", async (t) => {
  const [a, b] = (await startCluster(t, { config: `${RULES}\n[limits]\nretained_values = 1` })).hubs;
  assert.equal((await a.publish("first", "1", { retain: true })).status, 200);
  assert.match((await (await b.publish("second", "2", { retain: true })).json()).error.message, /limit of 1 values/);
  assert.equal((await b.publish("first", "2", { retain: true })).status, 200);
});
