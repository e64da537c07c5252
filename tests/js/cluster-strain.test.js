// A cluster under strain: busy channels, slow readers, and NATS on its way back.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { mint, outcome } from "./support/access.js";
import { connect as connectAny } from "./support/clients.js";
import { startCluster, startLink, untilReady } from "./support/cluster.js";
import { numbers } from "./support/history.js";
import { TOKENS, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { connect, texts } from "./support/mqtt.js";

const GAP = '{"gap":"link"}';

describe("a cluster under strain", { concurrency: true }, () => {
  test("every value of a busy retained channel reaches every node", async (t) => {
    const { hubs } = await startCluster(t, { hubs: 3 });
    const clients = await Promise.all(hubs.map((hub) => connect(t, hub)));
    for (const client of clients) await client.subscribeAsync("busy");
    // Long enough for each node to hold its copy against the stream a few times.
    const [end, counts] = [Date.now() + 3000, [0, 0]];
    const flows = counts.map(async (_, node) => {
      const publisher = await connect(t, hubs[node]);
      const publish = () => publisher.publishAsync("busy", `${node} ${++counts[node]}`.padEnd(200), { qos: 1, retain: true });
      await Promise.all(Array.from({ length: 20 }, async () => {
        do await publish();
        while (Date.now() < end);
      }));
    });
    await Promise.all(flows);
    await clients[0].publishAsync("busy", "end", { qos: 1, retain: true });
    for (const { inbox } of clients) {
      await until(() => inbox.items.at(-1)?.payload.toString() === "end", "the end");
      const heard = texts(inbox.items).map((text) => text.split(" "));
      for (const [node, count] of counts.entries()) {
        assert.deepEqual(heard.filter(([from]) => from === String(node)).map(([, text]) => text), numbers(1, count));
      }
      assert.equal(heard.length, counts[0] + counts[1] + 1);
    }
  });

  test("a lasting session is told of a gap only where its queue has no copy", async (t) => {
    const { hubs: [a, b] } = await startCluster(t);
    const session = await connect(t, b, { clientId: "id", clean: false, properties: { sessionExpiryInterval: 600 } });
    const [publisher, clean] = await Promise.all([connect(t, a), connect(t, b)]);
    for (const client of [session, clean]) await client.subscribeAsync(["kept", "plain"], { qos: 1 });
    b.cut();
    await untilReady(b, false);
    await publisher.publishAsync("plain", "lost");
    await publisher.publishAsync("kept", "queued", { qos: 1 });
    b.mend();
    assert.deepEqual(texts(await clean.inbox.take(2)), [GAP, GAP]);
    await untilReady(b);
    await publisher.publishAsync("kept", "after", { qos: 1 });
    const heard = (await session.inbox.take(3)).map(({ topic, payload }) => `${topic} ${payload}`);
    assert.deepEqual(heard.sort(), ["kept after", "kept queued", `plain ${GAP}`]);
  });

  test("a node is not ready on a server that has yet to find the others", async (t) => {
    const { hubs: [hub], servers } = await startCluster(t, { hubs: 1, servers: 3 });
    const connections = () => hub.output().split("INFO connected to NATS").length;
    await Promise.all(servers.map((server) => server.kill()));
    await untilReady(hub, false);
    const before = connections();
    await servers[0].start();
    await until(() => connections() > before, "the hub to connect");
    assert.equal((await fetch(`${hub.http}/readyz`)).status, 503);
  });

  test("a node that starts without NATS closes a revoked subject's connections before it is ready", async (t) => {
    const { hubs: [first], servers } = await startCluster(t, { hubs: 1, config: TOKENS });
    const [token, headers] = [mint({ sub: "ann", publish: ["#"] }), { authorization: `Bearer ${mint({ sub: "root", admin: true })}` }];
    assert.ok((await fetch(`${first.http}/api/admin/revocations`, { method: "POST", headers, body: '{"subject":"ann"}' })).ok);
    const link = await startLink(t, servers[0].port);
    link.cut();
    const late = await startHub(t, `${TOKENS}[cluster]\nnats_url = "nats://127.0.0.1:${link.port}"`);
    const { ended } = await connectAny(t, late, "sgc", { token });
    link.mend();
    await untilReady(late);
    assert.match(await outcome(late, token), /^401.*revoked/);
    assert.match(await ended, /revoked/);
  });
});

test("a publisher keeps the pace of its reader on another node, but not of one who has stopped", async (t) => {
  const { hubs: [a, b] } = await startCluster(t);
  const [publisher, reader, stopped] = await Promise.all([a, b, b].map((hub) => connect(t, hub)));
  await Promise.all([reader.subscribeAsync("read"), stopped.subscribeAsync("unread")]);
  // Four times what an outbox holds.
  const [count, payload] = [256, Buffer.alloc(256 * 1024)];
  const flood = async (topic) => {
    for (let sent = 0; sent < count; sent++) await publisher.publishAsync(topic, payload);
    await publisher.publishAsync(topic, "", { qos: 1 });
  };
  reader.handleMessage = (_, done) => void sleep(10).then(() => done());
  await flood("read");
  await until(() => reader.inbox.items.length > count || !reader.connected, "the last message");
  assert.equal(reader.inbox.items.length, count + 1);

  stopped.handleMessage = () => {};
  await flood("unread");
  await until(() => b.output().includes("slow consumer"), "the other to be closed");
});
