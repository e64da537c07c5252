// MQTT's sessions across the nodes of a cluster, with MQTT.js on real NATS.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { startCluster } from "./support/cluster.js";
import { lastingFolder, stop } from "./support/history.js";
import { BINARY, OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { VERSIONS, connect, texts } from "./support/mqtt.js";
import * as stomp from "./support/stomp.js";

const lasting = (clientId, { seconds = 3600, ...more } = {}) => ({
  clientId,
  clean: false,
  properties: { sessionExpiryInterval: seconds },
  ...more,
});
const numbers = (count) => Array.from({ length: count }, (_, number) => String(number));
const publishAll = (client, topic, payloads, qos = 1) =>
  Promise.all(payloads.map((payload) => client.publishAsync(topic, payload, { qos })));

async function leaveSession(t, hub, options, filter) {
  const client = await connect(t, hub, options);
  await client.subscribeAsync(filter, { qos: 2 });
  await client.endAsync();
}

test("sessions across two nodes", { concurrency: true }, async (t) => {
  const { hubs: [a, b] } = await startCluster(t, { config: `${OPEN}\n[[channels]]\nmatch = "log"\nhistory = 100` });
  const cases = {
    async "a session resumes on another node with its subscriptions and its backlog"(t) {
      const options = lasting("roamer", VERSIONS["3.1.1"]);
      await leaveSession(t, a, options, "roam/#");
      const publisher = await connect(t, b);
      await publishAll(publisher, "roam/0", ["not kept"], 0);
      for (const qos of [1, 2]) await publishAll(publisher, `roam/${qos}`, numbers(200), qos);

      const client = await connect(t, b, options);
      assert.ok(client.connack.sessionPresent);
      assert.deepEqual(
        (await client.inbox.take(400)).map((packet) => `${packet.topic} ${packet.qos} ${packet.payload}`),
        [1, 2].flatMap((qos) => numbers(200).map((number) => `roam/${qos} ${qos} ${number}`)),
      );
      const remote = await connect(t, a);
      for (const qos of [0, 1]) {
        await publishAll(remote, "roam/live", [`live ${qos}`], qos);
        assert.deepEqual(texts(await client.inbox.take(1)), [`live ${qos}`]);
      }
      await connect(t, a, { clientId: "roamer" });
      await client.closed;
      assert.equal((await connect(t, b, options)).connack.sessionPresent, false);
    },

    async "an unfinished exchange goes on under its old identifier, however large"(t) {
      const first = await connect(t, a, { ...lasting("stalled"), acknowledges: false });
      await first.subscribeAsync("large", { qos: 1, properties: { subscriptionIdentifier: 7 } });
      const payload = randomBytes(1_200_000);
      await publishAll(await connect(t, b), "large", [payload]);
      const original = await first.inbox.next();

      const again = await (await connect(t, b, lasting("stalled"))).inbox.next();
      await first.closed;
      assert.deepEqual(
        [original.dup, again.dup, again.messageId, again.properties.subscriptionIdentifier, again.payload.equals(payload)],
        [false, true, original.messageId, 7, true],
      );
    },

    async "a client id has one connection in the cluster, for each identity"(t) {
      const stranger = await connect(t, a, { clientId: "one", username: "token", password: await a.token({ sub: "ada" }) });
      const watcher = await connect(t, b);
      await watcher.subscribeAsync("evicted");
      const first = await connect(t, a, { clientId: "one", will: { topic: "evicted", payload: "first" } });
      await connect(t, b, { clientId: "one" });
      assert.deepEqual([(await first.closed).reasonCode, texts(await watcher.inbox.take(1))], [0x8e, ["first"]]);

      const rivals = [a, b, a, b].map((hub) => connect(t, hub, { clientId: "one" }));
      const outcomes = [];
      for (const rival of rivals) rival.then((client) => client.closed).catch(() => {}).then(() => outcomes.push("gone"));
      await until(() => outcomes.length >= 3, "all but one to go");
      assert.ok(stranger.connected);
    },

    async "a will waits for its delay, unless its session resumes or ends on another node"(t) {
      const watcher = await connect(t, b, lasting("watcher"));
      await watcher.subscribeAsync("wills", { qos: 1 });
      const die = async (clientId, willDelayInterval, seconds) => {
        const will = { topic: "wills", payload: clientId, qos: 1, properties: { willDelayInterval } };
        await (await connect(t, a, lasting(clientId, { will, seconds }))).endAsync(false, { reasonCode: 4 });
      };
      await Promise.all([die("resumed", 600), die("discarded", 600)]);
      await (await connect(t, b, lasting("resumed", { seconds: 0 }))).endAsync();
      await connect(t, b, { clientId: "discarded" });
      assert.deepEqual(texts(await watcher.inbox.take(1)), ["discarded"]);

      const started = Date.now();
      await Promise.all([die("delayed", 1), die("expired", 600, 1)]);
      assert.deepEqual(texts(await watcher.inbox.take(2)).sort(), ["delayed", "expired"]);
      assert.ok(Date.now() - started >= 1000);
      assert.equal((await connect(t, b, lasting("expired"))).connack.sessionPresent, false);
      await publishAll(watcher, "wills", ["marker"]);
      assert.deepEqual(texts(await watcher.inbox.take(1)), ["marker"]);
    },

    async "a group waits for a lasting member, which may come back anywhere"(t) {
      await leaveSession(t, a, lasting("member"), "$share/g/jobs");
      await publishAll(await connect(t, b), "jobs", ["kept"], 2);
      assert.deepEqual(texts(await (await connect(t, b, lasting("member"))).inbox.take(1)), ["kept"]);
    },

    async "a session that subscribes again with `since` gets nothing twice"(t) {
      const publisher = await connect(t, a);
      await publishAll(publisher, "log", ["before"]);
      await leaveSession(t, a, lasting("reader"), "log");
      await publishAll(publisher, "log", ["queued"]);
      const client = await connect(t, b, lasting("reader"));
      const queued = await client.inbox.next();
      const since = `${queued.properties.userProperties.epoch}-0`;
      await client.subscribeAsync("log", { qos: 1, properties: { userProperties: { since } } });
      await publishAll(publisher, "log", ["live"]);
      assert.deepEqual(texts([queued, ...(await client.inbox.take(2))]), ["queued", "before", "live"]);
    },

    async "a session gets only what its present grant allows"(t) {
      const login = async (subscribe) => ({ username: "token", password: await a.token({ subscribe }) });
      await leaveSession(t, a, lasting("narrowed", await login(["granted.#"])), "granted/#");
      const publisher = await connect(t, a);
      for (const name of ["b", "a"]) await publishAll(publisher, `granted/${name}`, [name]);
      const client = await connect(t, b, lasting("narrowed", await login(["granted.a"])));
      assert.deepEqual(texts(await client.inbox.take(1)), ["a"]);
    },
  };
  await Promise.all(Object.entries(cases).map(([name, run]) => t.test(name, run)));
});

test("a single node's queues and sessions move into a cluster, once", async (t) => {
  const { config, data } = await lastingFolder(t);
  const [single, { hubs: [hub] }] = await Promise.all([startHub(t, config), startCluster(t, { hubs: 1 })]);
  const stalled = await connect(t, single, { ...lasting("id"), acknowledges: false, properties: { sessionExpiryInterval: 600, receiveMaximum: 1 } });
  await stalled.subscribeAsync("a", { qos: 1 });
  await leaveSession(t, single, lasting("member"), "$share/g/a");
  await publishAll(await connect(t, single), "a", numbers(3));
  const original = await stalled.inbox.next();
  const [old, client] = await Promise.all([stomp.connect(t, single), stomp.connect(t, hub)]);
  for (const name of ["new", "both"]) await stomp.send(old, `/queue/${name}`, `old in ${name}`);
  await stomp.send(client, "/queue/both", "the cluster's own");
  await stop(single, "SIGTERM");

  const command = ["cluster", "import", "--config", join(hub.folder, "wirehub.toml"), "--data-dir", data];
  for (const count of [5, 0]) {
    assert.match((await promisify(execFile)(BINARY, command)).stdout, new RegExp(`imported ${count} queues and sessions`));
  }
  const resumed = await Promise.all(["id", "member"].map((id) => connect(t, hub, lasting(id))));
  await publishAll(resumed[0], "a", ["live"]);
  const [own, shared] = await Promise.all(resumed.map(({ inbox }) => inbox.take(4)));
  assert.deepEqual([texts(own), texts(shared)], [[...numbers(3), "live"], [...numbers(3), "live"]]);
  assert.deepEqual([own[0].dup, own[0].messageId], [true, original.messageId]);
  await stomp.subscribe(client, "/queue/both");
  assert.deepEqual(await stomp.bodies(client, 2), ["the cluster's own", "old in both"]);
  await stomp.subscribe(client, "/queue/new");
  assert.deepEqual(await stomp.bodies(client, 1), ["old in new"]);
});
