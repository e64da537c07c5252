// What each release has stored must stay readable: see "Baselines" in CONTRIBUTING.md.

import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { gunzipSync } from "node:zlib";

import { connect as connectMqtt } from "mqtt";

import { BASELINES, BYTES, DURABLE, LARGE, lasting, PROPERTIES, ROWS, startOn, UNRELEASED_ID, wirehub } from "./support/baseline.js";
import { startCluster, startNats } from "./support/cluster.js";
import { Inbox, until } from "./support/inbox.js";
import { load, openJetStream } from "./support/jetstream.js";
import { scratchFolder } from "./support/load.js";
import * as mqtt from "./support/mqtt.js";
import { openSgc, rest } from "./support/sgc.js";
import * as stomp from "./support/stomp.js";

const FORMS = {
  "data folder": async (baseline, data) =>
    writeFile(join(data, "wirehub.redb"), gunzipSync(await readFile(join(baseline, "wirehub.redb.gz")))),
  backup: (baseline, data) => wirehub(["restore", join(baseline, "hub.backup"), "--data-dir", data]),
};

const CONTENTS = {
  async "a retained value, with its properties"(t, hub) {
    const client = await mqtt.connect(t, hub);
    await client.subscribeAsync("kept/last", { qos: 2 });
    const { payload, qos, retain, properties } = await client.inbox.next();
    assert.deepEqual([payload, qos, retain], [BYTES, 1, true]);
    assert.deepEqual({ ...properties, userProperties: { ...properties.userProperties } }, PROPERTIES);
  },

  async "a channel that keeps all its messages"(t, hub) {
    const client = await openSgc(t, hub);
    await client.subscribe("kept.all");
    assert.deepEqual([(await client.result()).message, (await client.result()).message], ["one", "two"]);
  },

  async "durable history, at the same positions"(t, hub, { epoch }) {
    const client = await stomp.connect(t, hub);
    await stomp.subscribe(client, "/topic/orders.eu", { since: `${epoch}-2` });
    const got = (await client.inbox.take(3)).map(({ headers, body }) => [headers.epoch, headers.offset, body]);
    assert.deepEqual(got, [3, 4, 5].map((id) => [`${epoch}`, `${id}`, `{"id":${id}}`]));
  },

  async "a bridge's place in that history"(t, hub) {
    await hub.publish("orders.eu", { id: 6 });
    assert.equal(await hub.bridged.next(), '{"id":6}');
  },

  async "a work queue"(t, hub) {
    const client = await stomp.connect(t, hub);
    await stomp.subscribe(client, "/queue/jobs");
    const got = (await client.inbox.take(2)).map(({ headers, body }) => [body, headers.job, headers.redelivered === "true"]);
    assert.deepEqual(got, [["taken", "taken", true], ["waiting", "waiting", false]]);
  },

  async "a durable subscription"(t, hub) {
    await hub.publish("audit.logout", "new");
    const client = await stomp.connect(t, hub);
    await stomp.subscribe(client, "/topic/audit.*", DURABLE);
    assert.deepEqual(await stomp.bodies(client, 2), ["missed", "new"]);
  },

  async "a lasting session, with its unfinished exchanges"(t, hub) {
    await hub.publish("commands.d", "new");
    const packets = new Inbox();
    const client = connectMqtt(`${hub.ws}/mqtt`, { ...lasting("device"), protocolVersion: 5, reconnectPeriod: 0 });
    t.after(() => client.end(true));
    client.on("packetreceive", packets.push);
    const [connack, release] = await packets.take(2);
    assert.deepEqual([connack.sessionPresent, release.cmd], [true, "pubrel"]);
    const messages = () => packets.items.filter(({ cmd }) => cmd === "publish");
    await until(() => messages().length >= 3, "the session's messages");
    const got = messages().map(({ payload, qos, dup, properties }) => [`${payload}`, qos, dup, properties.subscriptionIdentifier]);
    assert.deepEqual(got, [["sent", 1, true, 42], ["waiting", 2, false, 42], ["new", 1, false, 42]]);

    // A PUBREL for an identifier that the hub had forgotten would be answered with 0x92.
    client.stream.write(Buffer.from([0x62, 2, 0, UNRELEASED_ID]));
    const { reasonCode } = await until(() => packets.items.find(({ cmd }) => cmd === "pubcomp"), "PUBCOMP");
    assert.equal(reasonCode, 0);
  },

  async "a shared subscription"(t, hub) {
    const client = await mqtt.connect(t, hub, lasting("member"));
    assert.deepEqual(mqtt.texts(await client.inbox.take(1)), ["shared"]);
  },

  async "a delayed will, which the end of its session publishes"(t, hub) {
    const heir = await mqtt.connect(t, hub);
    await heir.subscribeAsync("wills/#");
    await mqtt.connect(t, hub, { clientId: "testator", clean: true });
    assert.deepEqual(mqtt.texts(await heir.inbox.take(1)), ["gone"]);
  },

  async "a table's rows"(t, hub) {
    assert.deepEqual((await rest(hub, "GET")).rows, ROWS);
  },

  async "a revocation"(t, hub, { revokedToken, goodToken }) {
    assert.equal((await hub.publish("news", "hi", { token: revokedToken })).status, 401);
    assert.equal((await hub.publish("news", "hi", { token: goodToken })).status, 200);
  },
};

const CLUSTER_CONTENTS = {
  async "a retained value, a channel's history and a job that are in pieces"(t, hub) {
    const client = await stomp.connect(t, hub);
    await stomp.subscribe(client, "/topic/kept.large");
    await stomp.subscribe(client, "/queue/large");
    assert.deepEqual(await stomp.bodies(client, 2), [LARGE, LARGE]);
    const { messages } = await (await fetch(`${hub.http}/api/history?channel=orders.large`)).json();
    assert.deepEqual(messages.map(({ data }) => data), [LARGE]);
  },
};

for (const version of readdirSync(BASELINES).filter((name) => /^\d/.test(name))) {
  for (const [form, unpack] of Object.entries(FORMS)) {
    test(`the ${form} of ${version} still has`, async (t) => {
      const [baseline, data] = [join(BASELINES, version), await scratchFolder(t)];
      await unpack(baseline, data);
      const hub = await startOn(t, baseline, data);
      const facts = JSON.parse(await readFile(join(baseline, "facts.json"), "utf8"));
      for (const [what, find] of Object.entries(CONTENTS)) await t.test(what, (t) => find(t, hub, facts));
    });
  }

  test(`the cluster of ${version} still has`, async (t) => {
    const [baseline, [server]] = [join(BASELINES, version), await startNats(t)];
    const { facts, streams } = JSON.parse(await readFile(join(baseline, "jetstream.json"), "utf8"));
    await load(await openJetStream(t, server), streams);
    const hub = await startOn(t, baseline, await scratchFolder(t), server);
    for (const [what, find] of Object.entries({ ...CONTENTS, ...CLUSTER_CONTENTS })) await t.test(what, (t) => find(t, hub, facts));
  });
}

test("once JetStream has a later format, a node is unready and none starts", async (t) => {
  const { hubs: [hub], servers: [server], addHub } = await startCluster(t, { hubs: 1 });
  const { api } = await openJetStream(t, server);
  const { config } = await api("STREAM.INFO.wirehub_retained");
  const [format, later] = [config.metadata.wirehub_format, `${Number(config.metadata.wirehub_format) + 1}`];
  await api("STREAM.UPDATE.wirehub_retained", { ...config, metadata: { wirehub_format: later } });
  const cause = `the stream wirehub_retained has format ${later}, which is newer than this wirehub's ${format}: upgrade wirehub`;

  const refusesToBeReady = async (response) => (await response.text()).includes(cause) && !response.ok;
  await until(() => fetch(`${hub.http}/readyz`).then(refusesToBeReady), "the node to be unready");
  const refused = await hub.publish("kept", "new", { retain: true });
  assert.deepEqual([refused.status, (await refused.text()).includes(cause)], [503, true]);
  await assert.rejects(addHub(), new RegExp(`did not start[^]*${cause}`));
});
