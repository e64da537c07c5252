// STOMP's queues and MQTT's groups across the nodes of a cluster, with stomp.js and MQTT.js on real NATS.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createConnection, createServer } from "node:net";
import { test } from "node:test";

import { startCluster, startNats, untilReady } from "./support/cluster.js";
import { OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import * as mqtt from "./support/mqtt.js";
import { bodies, confirmed, connect, send, subscribe } from "./support/stomp.js";

const DURABLE = { id: "mine", durable: "true", "auto-delete": "false" };

const numbers = (count) => Array.from({ length: count }, (_, number) => String(number));
const sendAll = (client, destination, texts) => Promise.all(texts.map((text) => send(client, destination, text)));
const marked = async (client, count) =>
  (await client.inbox.take(count)).map(({ body, headers }) => (headers.redelivered ? `${body} again` : body));
const onEach = (t, hubs, open = connect) => Promise.all(hubs.map((hub) => open(t, hub)));

test("queues across two nodes", { concurrency: true }, async (t) => {
  const { hubs, servers } = await startCluster(t);
  const cases = {
    async "a work queue keeps its order, and deals in turn among the nodes"(t) {
      const [first, second] = await onEach(t, hubs);
      for (const body of numbers(300)) second.publish({ destination: "/queue/turns", body });
      await send(second, "/queue/turns", "last");
      await subscribe(first, "/queue/turns");
      assert.deepEqual(await bodies(first, 301), [...numbers(300), "last"]);

      await subscribe(second, "/queue/turns");
      await sendAll(first, "/queue/turns", numbers(40));
      await until(() => first.inbox.items.length + second.inbox.items.length === 40, "all of them");
      const shares = [first, second].map(({ inbox }) => inbox.items.map(({ body }) => body));
      assert.deepEqual(shares.flat().sort(), numbers(40).sort());
      // A consumer misses its turns between two of its requests to JetStream, so the shares may differ.
      for (const client of [first, second]) client.inbox.items.length = 0;
      await until(async () => {
        await send(first, "/queue/turns", "more");
        return [first, second].every(({ inbox }) => inbox.items.length >= 3);
      }, "both to have their turns");
    },

    async "what is refused or left unacknowledged goes to another node, under the same id"(t) {
      const [first, second] = await onEach(t, hubs);
      await sendAll(second, "/queue/left", numbers(5));
      await subscribe(first, "/queue/left", { ack: "client-individual", "prefetch-count": "3" });
      const messages = await first.inbox.take(3);
      await confirmed(first, messages[0].nack);
      assert.deepEqual(await marked(first, 1), ["0 again"]);
      await confirmed(first, messages[1].ack);
      assert.deepEqual(await marked(first, 1), ["3"]);
      await first.deactivate();

      await subscribe(second, "/queue/left");
      const again = await until(() => second.inbox.items.find(({ body }) => body === "2"), "a second delivery");
      assert.equal(again.headers["message-id"], messages[2].headers["message-id"]);
      assert.deepEqual((await marked(second, 4)).sort(), ["0 again", "2 again", "3 again", "4"]);
    },

    async "a durable subscription moves between nodes, and is deleted only when nobody uses it"(t) {
      const [[first, second], intruder] = await Promise.all([onEach(t, hubs), connect(t, hubs[1])]);
      // With no receipt between them, the SEND is read before JetStream has the subscription.
      const subscription = first.subscribe("/topic/news.*", first.inbox.push, DURABLE);
      await send(first, "/topic/news.a", "at once");
      assert.deepEqual(await bodies(first, 1), ["at once"]);
      intruder.unsubscribe("mine", { ...DURABLE, destination: "/topic/news.*" });
      assert.match((await intruder.errors.next()).headers.message, /is in use/);

      await confirmed(first, subscription.unsubscribe);
      await send(second, "/topic/news.b", "kept");
      const moved = await subscribe(second, "/topic/news.*", DURABLE);
      assert.deepEqual(await bodies(second, 1), ["kept"]);
      await confirmed(second, (headers) => moved.unsubscribe({ ...headers, ...DURABLE }));
      await send(first, "/topic/news.a", "for nobody");
      await subscribe(first, "/topic/news.*", DURABLE);
      await send(second, "/topic/news.a", "marker");
      assert.deepEqual(await bodies(first, 1), ["marker"]);
    },

    async "a request and its reply cross nodes, also when they are larger than NATS takes"(t) {
      const [asker, responder] = await onEach(t, hubs);
      asker.onUnhandledMessage = asker.inbox.push;
      const large = randomBytes(750_000).toString("hex");
      await subscribe(responder, "/queue/ask");
      await send(asker, "/queue/ask", large, { "reply-to": "/temp-queue/answers" });
      const request = await responder.inbox.next();
      await sendAll(responder, request.headers["reply-to"], [request.body, "done"]);
      assert.ok(String(await bodies(asker, 2)) === `${large},done`);
    },

    async "each group gets each message once, and ends with its last member"(t) {
      const [[first, second], alone] = await Promise.all([onEach(t, hubs, mqtt.connect), mqtt.connect(t, hubs[1])]);
      await Promise.all([first, second].map((member) => member.subscribeAsync("$share/g/work/+", { qos: 2 })));
      await alone.subscribeAsync("$share/h/work/+", { qos: 2 });
      for (const qos of [0, 1, 2]) {
        await Promise.all(numbers(10).map((text) => first.publishAsync("work/a", text, { qos })));
        assert.deepEqual(mqtt.texts(await alone.inbox.take(10)), numbers(10));
        await until(() => first.inbox.items.length + second.inbox.items.length === 10, "the group's");
        assert.deepEqual([first, second].flatMap(({ inbox }) => mqtt.texts(inbox.items.splice(0))).sort(), numbers(10));
      }

      await alone.unsubscribeAsync("$share/h/work/+");
      await first.publishAsync("work/a", "for nobody", { qos: 1 });
      await alone.subscribeAsync("$share/h/work/+", { qos: 1 });
      await first.publishAsync("work/a", "marker", { qos: 1 });
      assert.deepEqual(mqtt.texts(await alone.inbox.take(1)), ["marker"]);
    },
  };
  await Promise.all(Object.entries(cases).map(([name, run]) => t.test(name, run)));

  const jobs = async () => {
    const { account_details: [account] } = await servers[0].monitor("/jsz?streams=true");
    return account.stream_detail.find(({ name }) => name === "wirehub_jobs").state;
  };
  await until(async () => (await jobs()).bytes < 100_000, "the large request to be deleted");
});

test("the limits count what every node has added", async (t) => {
  const { hubs } = await startCluster(t, { config: `${OPEN}\n[queues]\nmessages = 2\nbytes = 3000` });
  const [[first, second], [worker, late], other] = await Promise.all([onEach(t, hubs), onEach(t, hubs), mqtt.connect(t, hubs[1])]);
  await send(first, "/queue/jobs", "0");
  await send(second, "/queue/jobs", "1");
  first.publish({ destination: "/queue/jobs", body: "refused" });
  assert.match((await first.errors.next()).headers.message, /the queue "jobs" is full/);
  await assert.rejects(other.publishAsync("jobs", "refused", { qos: 1 }), { code: 0x97 });
  await subscribe(worker, "/queue/jobs");
  assert.deepEqual(await bodies(worker, 2), numbers(2));
  await send(second, "/queue/jobs", "accepted");
  assert.deepEqual(await bodies(worker, 1), ["accepted"]);

  await confirmed(worker, (await subscribe(worker, "/topic/a", DURABLE)).unsubscribe);
  await sendAll(second, "/topic/a", ["x".repeat(3000), "missed"]);
  await subscribe(worker, "/topic/a", DURABLE);
  assert.match((await worker.errors.next()).headers.message, /has missed messages/);
  assert.deepEqual(worker.inbox.items.map(({ body }) => body.length), [3000]);
  await send(second, "/topic/a", "after the gap");
  await subscribe(late, "/topic/a", DURABLE);
  assert.deepEqual(await bodies(late, 1), ["after the gap"]);
});

test("while NATS is away queues are refused, plain traffic goes on, and all heals", async (t) => {
  const { hubs, servers } = await startCluster(t);
  const [[worker, sender], listener] = await Promise.all([onEach(t, hubs), connect(t, hubs[1])]);
  const lasting = { clientId: "id", clean: false, properties: { sessionExpiryInterval: 600 } };
  const session = await mqtt.connect(t, hubs[0], lasting);
  await Promise.all([subscribe(worker, "/queue/jobs"), session.subscribeAsync("kept", { qos: 1 })]);
  await session.endAsync();
  await (await mqtt.connect(t, hubs[0], { ...lasting, clientId: "discarded" })).endAsync();
  await sendAll(sender, "/queue/waiting", ["before"]);

  await servers[0].kill();
  await Promise.all(hubs.map((hub) => untilReady(hub, false)));
  sender.publish({ destination: "/queue/jobs", body: "refused" });
  listener.subscribe("/queue/jobs", () => {});
  for (const client of [sender, listener]) assert.match((await client.errors.next()).headers.message, /cluster is unavailable/);
  await assert.rejects(mqtt.connect(t, hubs[1], lasting), { code: 0x88 });
  const clean = await mqtt.connect(t, hubs[1], { clientId: "discarded" });
  await assert.rejects(clean.publishAsync("kept", "refused", { qos: 1 }), /Unspecified|Implementation|unavailable/i);
  assert.equal((await hubs[1].publish("jobs", "refused")).status, 503);
  await clean.subscribeAsync("plain", { qos: 1 });
  await clean.publishAsync("plain", "goes on", { qos: 1 });
  assert.deepEqual(mqtt.texts(await clean.inbox.take(1)), ["goes on"]);

  await servers[0].start();
  await Promise.all(hubs.map((hub) => untilReady(hub)));
  await Promise.all(["jobs", "kept"].map((topic) => clean.publishAsync(topic, "healed", { qos: 1 })));
  assert.deepEqual(await bodies(worker, 1), ["healed"]);
  await subscribe(worker, "/queue/waiting");
  assert.deepEqual(await bodies(worker, 1), ["before"]);
  assert.deepEqual(mqtt.texts(await (await mqtt.connect(t, hubs[1], lasting)).inbox.take(1)), ["healed"]);
  assert.equal((await mqtt.connect(t, hubs[1], { ...lasting, clientId: "discarded" })).connack.sessionPresent, false);
});

/** A way to NATS on which the dealt messages come after its next word on a consumer, as they may under load. */
async function startOvertakingLink(t, port) {
  const server = createServer((hub) => {
    const nats = createConnection(port, "127.0.0.1").setEncoding("latin1");
    for (const [one, other] of [[hub, nats], [nats, hub]]) one.on("error", () => {}).on("close", () => other.destroy());
    hub.pipe(nats);
    let [unread, dealt, isHolding] = ["", "", true];
    const release = () => isHolding && (hub.write(dealt, "latin1"), (isHolding = false));
    nats.on("data", (text) => {
      unread += text;
      for (let line; (line = unread.match(/^.*\r\n/)?.[0]); ) {
        const length = line.length + (/^H?MSG /.test(line) ? Number(line.split(" ").at(-1)) + 2 : 0);
        if (unread.length < length) break;
        const frame = unread.slice(0, length);
        unread = unread.slice(length);
        if (isHolding && line.includes("$JS.ACK.") && line.includes("wirehub_jobs")) dealt += frame;
        else hub.write(frame, "latin1");
        if (/"num_ack_pending":2\b/.test(frame)) setTimeout(release, 50);
      }
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => void server.close());
  return server.address().port;
}

test("the news of an overflow does not overtake the messages that were kept", async (t) => {
  const [nats] = await startNats(t);
  const url = `nats://127.0.0.1:${await startOvertakingLink(t, nats.port)}`;
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessages = 2\n[cluster]\nnats_url = "${url}"`);
  await untilReady(hub);
  const worker = await connect(t, hub);
  await confirmed(worker, (await subscribe(worker, "/queue/jobs")).unsubscribe);
  await sendAll(worker, "/topic/jobs", numbers(5));
  await subscribe(worker, "/queue/jobs");
  assert.match((await worker.errors.next()).headers.message, /has missed messages/);
  assert.deepEqual(worker.inbox.items.map(({ body }) => body), numbers(2));
});
