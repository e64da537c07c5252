// Writes a hub's store and a cluster's streams with every kind of record, as the baseline of the binary's version:
//
//   mkdir tests/baseline/VERSION && cp tests/baseline/0.1.0/wirehub.toml tests/baseline/VERSION
//   cargo build && node tests/baseline/write.js
//
// It never replaces a baseline. tests/js/baseline.test.js reads them all.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import { BASELINES, BYTES, DURABLE, LARGE, lasting, PROPERTIES, ROWS, SMALL_PAYLOADS, startOn, UNRELEASED_ID, wirehub } from "../js/support/baseline.js";
import { startNats } from "../js/support/cluster.js";
import { until } from "../js/support/inbox.js";
import { dump, openJetStream } from "../js/support/jetstream.js";
import { scratchFolder } from "../js/support/load.js";
import * as mqtt from "../js/support/mqtt.js";
import { openSgc, rest } from "../js/support/sgc.js";
import * as stomp from "../js/support/stomp.js";

/** Drops an MQTT client's socket, and resolves once the hub has noticed. */
async function cutOff(hub, client) {
  const count = async () => (await (await fetch(`${hub.http}/metrics`)).text()).match(/^wirehub_connections\{protocol="mqtt"\} (\d+)/m)[1];
  const before = await count();
  client.stream.destroy();
  await until(async () => (await count()) !== before, "the hub to notice");
}

const WRITERS = {
  async retained(t, hub) {
    const client = await mqtt.connect(t, hub);
    await client.publishAsync("kept/last", BYTES, { qos: 1, retain: true, properties: PROPERTIES });
    const sgc = await openSgc(t, hub);
    for (const message of ["one", "two"]) await sgc.ask("sgc@publish", { channel: "kept.all", message, qos: "qosLevel1", queue: "queueLevel2" });
  },

  async historyAndCursor(t, hub, facts) {
    for (const id of [1, 2, 3, 4, 5]) {
      await hub.publish("orders.eu", { id });
      await hub.bridged.next();
    }
    facts.epoch = (await (await fetch(`${hub.http}/api/history?channel=orders.eu`)).json()).messages[0].epoch;
  },

  async queues(t, hub) {
    const [sender, taker] = [await stomp.connect(t, hub), await stomp.connect(t, hub)];
    for (const job of ["done", "taken", "waiting"]) await stomp.send(sender, "/queue/jobs", job, { job });
    await stomp.subscribe(taker, "/queue/jobs", { ack: "client-individual", "prefetch-count": "1" });
    const done = await taker.inbox.next();
    await stomp.confirmed(taker, (headers) => done.ack(headers));
    await taker.inbox.next();
    await stomp.subscribe(taker, "/topic/audit.*", DURABLE);
    await taker.deactivate();
    await stomp.send(sender, "/topic/audit.login", "missed");
  },

  // The client stalls at the hub's PUBREL, which leaves each later exchange half done too.
  async session(t, hub) {
    const other = await mqtt.connect(t, hub);
    await other.subscribeAsync("readings");
    const device = await mqtt.connect(t, hub, { ...lasting("device"), acknowledges: false });
    await device.subscribeAsync("commands/+", { qos: 2, properties: { subscriptionIdentifier: 42 } });
    await other.publishAsync("commands/a", "released", { qos: 2 });
    await device.inbox.next();
    await other.publishAsync("commands/b", "sent", { qos: 1 });
    device.messageIdProvider.nextId = UNRELEASED_ID;
    device.publish("readings", "unreleased", { qos: 2 }, () => {});
    await other.inbox.next();
    await cutOff(hub, device);
    await other.publishAsync("commands/c", "waiting", { qos: 2 });
  },

  async groupAndWill(t, hub) {
    const will = { topic: "wills/member", payload: "gone", qos: 1, properties: { willDelayInterval: 0xffff_fffe } };
    const member = await mqtt.connect(t, hub, lasting("member"));
    await member.subscribeAsync("$share/crew/tasks", { qos: 1 });
    await cutOff(hub, member);
    await cutOff(hub, await mqtt.connect(t, hub, { ...lasting("testator"), will }));
    await hub.publish("tasks", "shared");
  },

  async table(t, hub) {
    assert.equal((await rest(hub, "POST", ROWS)).status, 200);
  },

  async revocation(t, hub, facts) {
    const [ttl, headers] = ["4294967295", { authorization: `Bearer ${await hub.token("--sub=ops", "--admin")}` }];
    facts.revokedToken = await hub.token("--sub=mallory", "--publish=#", `--ttl=${ttl}`);
    facts.goodToken = await hub.token("--sub=ann", "--publish=#", `--ttl=${ttl}`);
    assert.ok((await fetch(`${hub.http}/api/admin/revocations`, { method: "POST", headers, body: '{"subject": "mallory"}' })).ok);
  },
};

// What only a cluster has: records in pieces, and a table's checkpoint with a change after it.
const CLUSTER_WRITERS = {
  async pieces(t, hub) {
    const client = await mqtt.connect(t, hub);
    await client.publishAsync("kept/large", LARGE, { qos: 1, retain: true });
    await client.publishAsync("orders/large", LARGE, { qos: 1 });
    await hub.bridged.next();
    await stomp.send(await stomp.connect(t, hub), "/queue/large", LARGE);
  },

  async table(t, hub, facts, { api }) {
    const tables = async () => (await api("STREAM.INFO.wirehub_tables", { subjects_filter: ">" })).state;
    const hasCheckpoint = async () => Object.keys((await tables()).subjects).some((subject) => subject.endsWith(".whole"));
    do assert.equal((await rest(hub, "POST", [ROWS[0]])).status, 200);
    while (!(await hasCheckpoint()));
    await until(async () => (await tables()).messages < 100, "the changes before the checkpoint to go");
    assert.equal((await rest(hub, "POST", ROWS.slice(1))).status, 200);
  },
};

const baseline = join(BASELINES, (await wirehub(["--version"])).stdout.trim().split(" ")[1]);
const unlessWritten = (file) => ({ skip: existsSync(join(baseline, file)) && `${file} is written already` });

/** Has `writers` fill `hub`, stops it, and resolves to what a test cannot know beforehand. */
async function fill(t, hub, writers, jetStream) {
  const facts = {};
  for (const write of Object.values(writers)) await write(t, hub, facts, jetStream);
  hub.child.kill("SIGTERM");
  assert.deepEqual(await hub.exited, [0, null]);
  return facts;
}

test("writing a single hub's baseline", unlessWritten("hub.backup"), async (t) => {
  const data = await scratchFolder(t);
  const facts = await fill(t, await startOn(t, baseline, data), WRITERS);
  await writeFile(join(baseline, "wirehub.redb.gz"), gzipSync(await readFile(join(data, "wirehub.redb")), { level: 9 }));
  await writeFile(join(baseline, "facts.json"), `${JSON.stringify(facts, null, 2)}\n`);
  await wirehub(["backup", join(baseline, "hub.backup"), "--data-dir", data]);
});

test("writing a cluster's baseline", unlessWritten("jetstream.json"), async (t) => {
  const [server] = await startNats(t, { config: SMALL_PAYLOADS });
  const [jetStream, hub] = [await openJetStream(t, server), await startOn(t, baseline, await scratchFolder(t), server)];
  const facts = await fill(t, hub, { ...WRITERS, ...CLUSTER_WRITERS }, jetStream);
  const text = JSON.stringify({ facts, streams: await dump(jetStream) }, null, 1);
  // A line for each message.
  await writeFile(join(baseline, "jetstream.json"), `${text.replace(/\[\n +\d+,\n.*?\n +\]/gs, (message) => message.replace(/\n */g, ""))}\n`);
});
