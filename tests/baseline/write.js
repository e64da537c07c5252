// Writes a store with every kind of record, as the baseline of the binary's version:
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

import { BASELINES, BYTES, DURABLE, lasting, PROPERTIES, ROWS, startOn, UNRELEASED_ID, wirehub } from "../js/support/baseline.js";
import { until } from "../js/support/inbox.js";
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

test("writing the baseline", async (t) => {
  const baseline = join(BASELINES, (await wirehub(["--version"])).stdout.trim().split(" ")[1]);
  assert.ok(!existsSync(join(baseline, "hub.backup")), `${baseline} is written already`);
  const [data, facts] = [await scratchFolder(t), {}];
  const hub = await startOn(t, baseline, data);
  for (const write of Object.values(WRITERS)) await write(t, hub, facts);
  hub.child.kill("SIGTERM");
  assert.deepEqual(await hub.exited, [0, null]);

  await writeFile(join(baseline, "wirehub.redb.gz"), gzipSync(await readFile(join(data, "wirehub.redb")), { level: 9 }));
  await writeFile(join(baseline, "facts.json"), `${JSON.stringify(facts, null, 2)}\n`);
  await wirehub(["backup", join(baseline, "hub.backup"), "--data-dir", data]);
});
