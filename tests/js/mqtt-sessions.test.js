// MQTT's sessions, wills, shared subscriptions and re-authentication, with MQTT.js.

import assert from "node:assert/strict";
import { test } from "node:test";

import { lastingFolder, stop } from "./support/history.js";
import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { VERSIONS, connect, texts } from "./support/mqtt.js";

const lasting = (clientId, { seconds = 3600, ...more } = {}) => ({
  clientId,
  clean: false,
  ...more,
  properties: { sessionExpiryInterval: seconds, ...more.properties },
});
const numbers = (count) => Array.from({ length: count }, (_, number) => String(number));
const publishAll = (client, topic, payloads, qos = 1) =>
  Promise.all(payloads.map((payload) => client.publishAsync(topic, payload, { qos })));
const login = async (hub, claims) => ({ username: "token", password: await hub.token(claims) });

/** Leaves a session that is subscribed to `filter`. */
async function leaveSession(t, hub, options, filter, subscription = { qos: 2 }) {
  const client = await connect(t, hub, options);
  await client.subscribeAsync(filter, subscription);
  await client.endAsync();
  await client.closed;
}

for (const [name, version] of Object.entries(VERSIONS)) {
  test(`an MQTT ${name} session keeps its subscriptions and its backlog through a kill`, async (t) => {
    const { config } = await lastingFolder(t);
    let hub = await startHub(t, config);
    await leaveSession(t, hub, lasting("id", version), "a/#");
    const publisher = await connect(t, hub);
    await publishAll(publisher, "a/0", ["not kept"], 0);
    for (const qos of [1, 2]) await publishAll(publisher, `a/${qos}`, numbers(600), qos);
    await stop(hub, "SIGKILL");

    hub = await startHub(t, config);
    const client = await connect(t, hub, lasting("id", version));
    assert.equal(client.connack.sessionPresent, name !== "3.1");
    assert.deepEqual(
      (await client.inbox.take(1200)).map((packet) => `${packet.topic} ${packet.qos} ${packet.payload}`),
      [1, 2].flatMap((qos) => numbers(600).map((number) => `a/${qos} ${qos} ${number}`)),
    );
    for (const qos of [0, 1]) {
      await client.publishAsync("a/live", `live ${qos}`, { qos });
      assert.deepEqual(texts(await client.inbox.take(1)), [`live ${qos}`]);
    }

    await connect(t, hub, { ...version, clientId: "id" });
    assert.equal((await client.closed)?.reasonCode, name === "5" ? 0x8e : undefined);
    assert.equal((await connect(t, hub, lasting("id", version))).connack.sessionPresent, false);
  });
}

test("what was not acknowledged comes again, marked, under its old identifier", async (t) => {
  const hub = await startHub(t);
  const first = await connect(t, hub, { ...lasting("id"), acknowledges: false });
  await first.subscribeAsync("a", { qos: 1, properties: { subscriptionIdentifier: 7 } });
  await publishAll(await connect(t, hub), "a", ["once"]);
  const original = await first.inbox.next();

  const again = await (await connect(t, hub, lasting("id"))).inbox.next();
  await first.closed;
  assert.deepEqual(
    [original.dup, again.dup, again.messageId, again.properties.subscriptionIdentifier],
    [false, true, original.messageId, 7],
  );
});

test("a lasting session has one copy for overlapping filters, and none of its own with No Local", async (t) => {
  const hub = await startHub(t);
  const [client, other] = await Promise.all([connect(t, hub, lasting("id")), connect(t, hub)]);
  await other.publishAsync("a/b", "retained", { qos: 1, retain: true });
  await client.subscribeAsync("+/b", { qos: 1, nl: true, properties: { subscriptionIdentifier: 2 } });
  await client.subscribeAsync("a/#", { qos: 0, rh: 2, properties: { subscriptionIdentifier: 1 } });
  await client.publishAsync("a/b", "own", { qos: 1 });
  await other.publishAsync("a/b", "both", { qos: 1 });
  await client.unsubscribeAsync("+/b");
  await other.publishAsync("x/b", "unheard", { qos: 1 });
  await other.publishAsync("a/b", "end", { qos: 1 });
  assert.deepEqual(
    (await client.inbox.take(4)).map(({ payload, qos, properties }) => `${payload} ${qos} ${properties.subscriptionIdentifier}`),
    ["retained 1 2", "own 0 1", "both 1 1,2", "end 0 1"],
  );
});

test("a will waits for its delay, unless its session resumes or ends", async (t) => {
  const { config } = await lastingFolder(t);
  let hub = await startHub(t, config);
  let watcher = await connect(t, hub, lasting("watcher"));
  await watcher.subscribeAsync("wills", { qos: 1 });
  const die = async (clientId, willDelayInterval, seconds) => {
    const will = { topic: "wills", payload: clientId, qos: 1, properties: { willDelayInterval } };
    const client = await connect(t, hub, lasting(clientId, { will, seconds }));
    await client.endAsync(false, { reasonCode: 4 });
    await client.closed;
  };

  await die("resumed", 600);
  await (await connect(t, hub, lasting("resumed", { seconds: 0 }))).endAsync();
  await die("discarded", 600);
  await connect(t, hub, { clientId: "discarded" });
  assert.deepEqual(texts(await watcher.inbox.take(1)), ["discarded"]);

  const started = Date.now();
  await Promise.all([die("delayed", 1), die("expired", 600, 1)]);
  assert.deepEqual(texts(await watcher.inbox.take(2)).sort(), ["delayed", "expired"]);
  assert.ok(Date.now() - started >= 1000);
  assert.equal((await connect(t, hub, lasting("expired"))).connack.sessionPresent, false);

  await die("stored", 600);
  await watcher.publishAsync("synced", "", { qos: 2 });
  await stop(hub, "SIGTERM");
  hub = await startHub(t, config);
  watcher = await connect(t, hub, lasting("watcher"));
  await connect(t, hub, { clientId: "stored" });
  assert.deepEqual(texts(await watcher.inbox.take(1)), ["stored"]);
});

test("a queued message ages, and is dropped once it has expired", async (t) => {
  const hub = await startHub(t);
  await leaveSession(t, hub, lasting("id"), "a");
  const publisher = await connect(t, hub);
  for (const messageExpiryInterval of [1, 600]) {
    await publisher.publishAsync("a", "", { qos: 1, properties: { messageExpiryInterval } });
  }
  const published = Date.now();
  await until(() => Date.now() > published + 1000, "the first to expire");
  const left = (await (await connect(t, hub, lasting("id"))).inbox.next()).properties.messageExpiryInterval;
  assert.ok(left > 500 && left < 600, String(left));
});

test("an identity neither resumes nor evicts another's session", async (t) => {
  const hub = await startHub(t);
  const [ada, bob] = await Promise.all(["ada", "bob"].map((sub) => login(hub, { sub, subscribe: ["#"] })));
  const owner = await connect(t, hub, lasting("id", ada));
  await owner.subscribeAsync("a", { qos: 1 });
  for (const other of [lasting("id", bob), lasting("id"), { clientId: "id", ...bob }]) {
    assert.equal((await connect(t, hub, other)).connack.sessionPresent, false);
  }
  await hub.publish("a", "still hers");
  assert.deepEqual(texts(await owner.inbox.take(1)), ["still hers"]);
});

test("a session collects only what its grant allows, then and now", async (t) => {
  const hub = await startHub(t);
  const wide = await login(hub, { subscribe: ["#"] });
  await leaveSession(t, hub, lasting("id", wide), ["#", "b"]);
  const publisher = await connect(t, hub, await login(hub, { sub: "app", publish: ["#", "private-a"] }));
  for (const topic of ["private-a", "b", "a"]) await publishAll(publisher, topic, [topic]);

  const client = await connect(t, hub, lasting("id", await login(hub, { subscribe: ["a", "private-a"] })));
  assert.match(client.connack.properties.reasonString, /not allowed to subscribe to "b"/);
  for (const topic of ["b", "a"]) await publishAll(publisher, topic, [`live ${topic}`]);
  assert.deepEqual(texts(await client.inbox.take(2)), ["a", "live a"]);
});

test("a full session stops no publisher, and its client is told after the backlog", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessages = 3`);
  await leaveSession(t, hub, lasting("id"), "a");
  const publisher = await connect(t, hub);
  await publishAll(publisher, "a", numbers(10));

  const client = await connect(t, hub, lasting("id"));
  const { reasonCode, properties } = await client.closed;
  assert.deepEqual([texts(client.inbox.items), reasonCode], [numbers(3), 0x97]);
  assert.match(properties.reasonString, /has missed messages/);
  assert.equal((await connect(t, hub, lasting("id"))).connack.sessionPresent, false);
});

test("the hub limits how many sessions it keeps, and for how long", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\ncount = 1\nunused_seconds = 60`);
  assert.equal((await connect(t, hub, lasting("a"))).connack.properties.sessionExpiryInterval, 60);
  await assert.rejects(connect(t, hub, lasting("b")), { code: 0x97 });
  await connect(t, hub, { clientId: "b" });
});

test("each group gets each message once, and its members take turns", async (t) => {
  const hub = await startHub(t);
  const publisher = await connect(t, hub);
  await publisher.publishAsync("jobs/a", "retained", { qos: 1, retain: true });
  const grants = [["#"], ["jobs.#", "jobs.a"], ["#"]];
  const members = await Promise.all(grants.map(async (subscribe) => connect(t, hub, await login(hub, { subscribe }))));
  await Promise.all(["g", "g", "h"].map((group, place) => members[place].subscribeAsync(`$share/${group}/jobs/+`, { qos: 2 })));
  await assert.rejects(publisher.subscribeAsync("$share/g/private-a"), (error) => error.packet.granted[0] === 0x87);

  for (const qos of [0, 1, 2]) {
    await publishAll(publisher, "jobs/a", numbers(10), qos);
    const [first, second, alone] = await Promise.all([5, 5, 10].map((count, place) => members[place].inbox.take(count)));
    assert.deepEqual([texts([...first, ...second]).sort(), texts(alone)], [numbers(10), numbers(10)]);
    assert.deepEqual([alone[0].topic, alone[0].qos], ["jobs/a", qos]);
  }
});

test("a group's message goes to another member, or waits for a lasting one", async (t) => {
  const { config } = await lastingFolder(t);
  let hub = await startHub(t, config);
  await leaveSession(t, hub, lasting("id"), "$share/g/jobs");
  const [stalled, healthy] = await Promise.all([connect(t, hub, { acknowledges: false }), connect(t, hub)]);
  await stalled.subscribeAsync("$share/g/jobs", { qos: 1 });
  await publishAll(healthy, "jobs", ["passed on"]);
  await stalled.inbox.next();
  await healthy.subscribeAsync("$share/g/jobs", { qos: 1 });
  stalled.stream.destroy();
  assert.deepEqual(texts(await healthy.inbox.take(1)), ["passed on"]);

  await healthy.unsubscribeAsync("$share/g/jobs");
  await publishAll(healthy, "jobs", ["kept"]);
  await stop(hub, "SIGKILL");
  hub = await startHub(t, config);
  assert.deepEqual(texts(await (await connect(t, hub, lasting("id"))).inbox.take(1)), ["kept"]);
});

test("a subscriber's full group stops no publisher, and a stalled member hides the gap from no other", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessages = 1`);
  const [publisher, stalled] = await Promise.all([connect(t, hub), connect(t, hub, { acknowledges: false })]);
  await stalled.subscribeAsync("$share/g/jobs", { qos: 1 });
  const member = await connect(t, hub);
  await member.subscribeAsync("$share/g/jobs", { qos: 1 });
  for (const text of ["kept", "missed"]) await publishAll(publisher, "jobs", [text]);
  assert.match((await member.closed).properties.reasonString, /has missed messages/);
});

test("a session that subscribes again with `since` gets nothing twice", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[[channels]]\nmatch = "a"\nhistory = 100`);
  const publisher = await connect(t, hub);
  await publishAll(publisher, "a", ["before"]);
  await leaveSession(t, hub, lasting("id"), "a");
  await publishAll(publisher, "a", ["plain"], 0);
  await publishAll(publisher, "a", ["queued"]);

  const client = await connect(t, hub, lasting("id"));
  const queued = await client.inbox.next();
  const since = `${queued.properties.userProperties.epoch}-0`;
  await client.subscribeAsync("a", { qos: 1, properties: { userProperties: { since } } });
  await publishAll(publisher, "a", ["live"]);
  assert.deepEqual(texts([queued, ...(await client.inbox.take(3))]), ["queued", "before", "plain", "live"]);
});

test("sessions that are away take bounded memory", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmemory_bytes = 3000`);
  const will = { topic: "wills", payload: "early", properties: { willDelayInterval: 600 } };
  const [watcher, client] = await Promise.all([connect(t, hub), connect(t, hub, lasting("id", { will }))]);
  await watcher.subscribeAsync("wills");
  await client.subscribeAsync("a".repeat(2000));
  for (const filter of ["b", "$share/g/b"]) {
    await assert.rejects(client.subscribeAsync(filter), (error) => error.packet.granted[0] === 0x97);
  }
  await assert.rejects(connect(t, hub, lasting("other")), { code: 0x97 });
  client.stream.destroy();
  assert.deepEqual(texts(await watcher.inbox.take(1)), ["early"]);

  await (await connect(t, hub, lasting("id"))).unsubscribeAsync("a".repeat(2000));
  await connect(t, hub, lasting("other"));
});

test("a full group on a lossless channel stops publishers only while a member is there", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessages = 1\nlossless = ["jobs.#"]`);
  const [publisher, stalled] = await Promise.all([connect(t, hub), connect(t, hub, { acknowledges: false })]);
  await stalled.subscribeAsync("$share/g/jobs/a", { qos: 1 });
  await publishAll(publisher, "jobs/a", ["kept"]);
  await assert.rejects(publishAll(publisher, "jobs/a", ["refused"]), { code: 0x97 });

  await leaveSession(t, hub, lasting("id"), "$share/g/jobs/b");
  for (const text of ["kept", "missed"]) await publishAll(publisher, "jobs/b", [text]);
  const member = await connect(t, hub, lasting("id"));
  assert.deepEqual([(await member.closed).reasonCode, texts(member.inbox.items)], [0x97, ["kept"]]);
});

test("a fresh token changes the grant without a new connection, but not the identity", async (t) => {
  const hub = await startHub(t);
  const data = async (claims) => ({ authenticationMethod: "JWT", authenticationData: Buffer.from(await hub.token(claims)) });
  const client = await connect(t, hub, lasting("id", { properties: await data({ subscribe: ["a"] }) }));
  const answers = new Inbox();
  client.on("packetreceive", (packet) => packet.cmd === "auth" && answers.push(packet.reasonCode));
  // MQTT.js has no call for this.
  const present = async (claims) => client._sendPacket({ cmd: "auth", reasonCode: 0x19, properties: await data(claims) });
  await client.subscribeAsync("+", { qos: 1 });

  await present({ subscribe: ["b"] });
  assert.equal(await answers.next(), 0);
  for (const channel of ["a", "b"]) await hub.publish(channel, channel);
  assert.deepEqual(texts(await client.inbox.take(1)), ["b"]);

  await present({ sub: "someone else", subscribe: ["b"] });
  assert.equal((await client.closed).reasonCode, 0x87);
});

test("a full window holds a replay back, and ends a client that never acknowledges", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nmessage_bytes = 500_000\noutbox_bytes = 1_000_000`);
  const [payload, properties] = [Buffer.alloc(400_000), { receiveMaximum: 1 }];
  const [publisher, client] = await Promise.all([connect(t, hub), connect(t, hub, { properties })]);
  const stalled = await connect(t, hub, { properties, acknowledges: false });
  await stalled.subscribeAsync("a/+", { qos: 1 });
  for (const number of numbers(12)) await publisher.publishAsync(`a/${number}`, payload, { qos: 1, retain: true });
  await until(() => hub.output().includes("slow consumer"), "the stalled client's end");
  await client.subscribeAsync("a/+", { qos: 1 });
  assert.deepEqual((await client.inbox.take(12)).map(({ topic }) => topic.slice(2)), numbers(12));
});
