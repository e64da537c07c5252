// STOMP's queues, durable subscriptions and reply queues, with stomp.js.

import assert from "node:assert/strict";
import { test } from "node:test";

import { SPOT } from "./support/dialects.js";
import { startFeed } from "./support/feeds.js";
import { lastingFolder, stop } from "./support/history.js";
import { OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import * as mqtt from "./support/mqtt.js";
import { bodies, confirmed, connect, send, subscribe } from "./support/stomp.js";

const JOBS = "/queue/jobs";
const DURABLE = { id: "mine", durable: "true", "auto-delete": "false" };

const numbers = (count) => Array.from({ length: count }, (_, number) => String(number));
const sendAll = (client, destination, texts) => Promise.all(texts.map((text) => send(client, destination, text)));
const marked = async (client, count) =>
  (await client.inbox.take(count)).map(({ body, headers }) => (headers.redelivered ? `${body} again` : body));
const login = async (hub, claims) => ({ connectHeaders: { passcode: await hub.token(claims) } });

test("a queue keeps messages until there is a consumer, and then deals them in turn", async (t) => {
  const hub = await startHub(t);
  const [sender, first, second] = await Promise.all([1, 2, 3].map(() => connect(t, hub)));
  for (const body of numbers(2000)) sender.publish({ destination: JOBS, body });
  await send(sender, JOBS, "last");
  await subscribe(first, JOBS);
  assert.deepEqual(await bodies(first, 2001), [...numbers(2000), "last"]);

  await subscribe(second, JOBS);
  await sendAll(sender, JOBS, numbers(6));
  assert.deepEqual([await bodies(first, 3), await bodies(second, 3)].map(String).sort(), ["0,2,4", "1,3,5"]);
});

test("a queue is its channel, whoever publishes or listens there", async (t) => {
  const hub = await startHub(t);
  const [worker, listener] = await Promise.all([connect(t, hub), mqtt.connect(t, hub)]);
  await Promise.all([subscribe(worker, JOBS), listener.subscribeAsync("jobs")]);
  await hub.publish("jobs", "by HTTP");
  await hub.settle();
  await listener.publishAsync("jobs", "by MQTT", { qos: 1 });
  await hub.settle();
  await send(worker, JOBS, "by STOMP");
  const expected = ["by HTTP", "by MQTT", "by STOMP"];
  assert.deepEqual([await bodies(worker, 3), mqtt.texts(await listener.inbox.take(3))], [expected, expected]);

  worker.subscribe("/queue/private-a", () => {});
  assert.match((await worker.errors.next()).headers.message, /not allowed to subscribe/);
});

for (const version of ["1.0", "1.1", "1.2"]) {
  test(`STOMP ${version}: what a consumer leaves unacknowledged goes to the next`, async (t) => {
    const hub = await startHub(t);
    const [first, second] = await Promise.all([connect(t, hub, { version }), connect(t, hub, { version })]);
    await sendAll(first, JOBS, numbers(6));
    await subscribe(first, JOBS, { ack: "client", "prefetch-count": "3" });
    await confirmed(first, (await first.inbox.take(3))[1].ack);
    assert.deepEqual(await marked(first, 2), ["3", "4"]);
    await first.deactivate();
    await subscribe(second, JOBS);
    assert.deepEqual((await marked(second, 4)).sort(), ["2 again", "3 again", "4 again", "5"]);
  });
}

test("NACK delivers again or discards, and a transaction settles at COMMIT", async (t) => {
  const client = await connect(t, await startHub(t));
  await sendAll(client, JOBS, numbers(4));
  const subscription = await subscribe(client, JOBS, { ack: "client-individual" });
  const messages = await client.inbox.take(4);
  messages[0].nack({ requeue: "false" });
  messages[1].nack();
  const again = await client.inbox.next();
  assert.deepEqual([again.headers["message-id"], again.headers.redelivered], [messages[1].headers["message-id"], "true"]);
  again.ack();

  const [aborted, committed] = [client.begin(), client.begin()];
  messages[2].ack({ transaction: aborted.id });
  messages[3].ack({ transaction: committed.id });
  client.publish({ destination: JOBS, body: "follow-up", headers: { transaction: committed.id } });
  aborted.abort();
  committed.commit();
  assert.deepEqual(await marked(client, 1), ["follow-up"]);
  await confirmed(client, subscription.unsubscribe);
  await subscribe(client, JOBS);
  assert.deepEqual(await marked(client, 2), ["2 again", "follow-up again"]);
});

test("persistent messages and durable subscriptions outlive a kill", async (t) => {
  const { config } = await lastingFolder(t);
  let hub = await startHub(t, config);
  let client = await connect(t, hub);
  await confirmed(client, (await subscribe(client, "/topic/news.*", DURABLE)).unsubscribe);
  for (const destination of [JOBS, "/topic/news.a"]) {
    for (const body of numbers(3)) await send(client, destination, body, { persistent: "true", mine: "a:b" });
  }
  await subscribe(client, JOBS, { ack: "client-individual", "prefetch-count": "2" });
  await confirmed(client, (await client.inbox.take(2))[0].ack);
  await client.inbox.next();
  await send(client, JOBS, "3");
  await stop(hub, "SIGKILL");

  hub = await startHub(t, config);
  client = await connect(t, hub);
  await subscribe(client, JOBS);
  assert.deepEqual(await marked(client, 3), ["1 again", "2 again", "3"]);
  await subscribe(client, "/topic/news.*", DURABLE);
  assert.deepEqual(
    (await client.inbox.take(3)).map(({ body, headers }) => `${headers.destination} ${headers.mine} ${body}`),
    numbers(3).map((body) => `/topic/news.a a:b ${body}`),
  );
});

test("a durable subscription is its identity's own, until that deletes it", async (t) => {
  const hub = await startHub(t);
  const [ada, bob] = await Promise.all(
    ["ada", "bob"].map(async (sub) => connect(t, hub, await login(hub, { sub, subscribe: ["#"] }))),
  );
  const visit = async (client, expected, farewell) => {
    const subscription = await subscribe(client, "/topic/a", DURABLE);
    await hub.publish("a", "marker");
    assert.deepEqual(await bodies(client, expected.length + 1), [...expected, "marker"]);
    await confirmed(client, (headers) => subscription.unsubscribe({ ...headers, ...farewell }));
  };
  await visit(ada, []);
  await visit(bob, [], DURABLE);
  await visit(ada, ["marker"], DURABLE);
  await hub.publish("a", "for nobody");
  await visit(ada, []);
});

test("a reply reaches its asker alone", async (t) => {
  const hub = await startHub(t);
  const responder = await connect(t, hub, await login(hub, { subscribe: ["#"] }));
  const asker = await connect(t, hub);
  asker.onUnhandledMessage = asker.inbox.push;
  await subscribe(responder, "/topic/#");
  await send(asker, "/topic/ask", "ping", { "reply-to": "/temp-queue/answers", "correlation-id": "1" });
  const request = await responder.inbox.next();
  await send(responder, request.headers["reply-to"], "pong", { "correlation-id": request.headers["correlation-id"] });
  const { body, headers } = await asker.inbox.next();
  assert.deepEqual([body, headers.subscription, headers["correlation-id"]], ["pong", "/temp-queue/answers", "1"]);

  await asker.deactivate();
  await send(responder, request.headers["reply-to"], "too late");
  await hub.publish("marker", "end");
  assert.deepEqual(await bodies(responder, 1), ["end"]);
});

test("a full queue refuses its publishers until there is room", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessages = 2`);
  const [sender, worker, other] = await Promise.all([connect(t, hub), connect(t, hub), mqtt.connect(t, hub)]);
  await sendAll(sender, JOBS, numbers(2));
  sender.publish({ destination: JOBS, body: "refused" });
  assert.match((await sender.errors.next()).headers.message, /the queue "jobs" is full/);
  await assert.rejects(other.publishAsync("jobs", "refused", { qos: 1 }), { code: 0x97 });

  await subscribe(worker, JOBS);
  assert.deepEqual(await bodies(worker, 2), numbers(2));
  await send(worker, JOBS, "accepted");
  assert.deepEqual(await bodies(worker, 1), ["accepted"]);
});

test("a full queue that only a subscriber has named stops no publisher", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessages = 2`);
  const [sender, worker] = await Promise.all([connect(t, hub), connect(t, hub)]);
  await confirmed(worker, (await subscribe(worker, JOBS)).unsubscribe);
  await sendAll(sender, "/topic/jobs", numbers(5));
  await subscribe(worker, JOBS);
  assert.match((await worker.errors.next()).headers.message, /has missed messages/);
  assert.deepEqual(worker.inbox.items.map(({ body }) => body), numbers(2));
});

test("a consumer is told of messages that grew too old, after the rest and once", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessage_seconds = 2`);
  const [first, second] = await Promise.all([connect(t, hub), connect(t, hub)]);
  await send(first, JOBS, "old");
  const sent = Date.now();
  await until(() => Date.now() > sent + 2000, "the message to age");
  await send(first, JOBS, "young");
  await subscribe(first, JOBS);
  assert.match((await first.errors.next()).headers.message, /has missed messages/);
  assert.deepEqual(first.inbox.items.map(({ body }) => body), ["young"]);

  await subscribe(second, JOBS);
  await send(second, JOBS, "later");
  assert.deepEqual(await bodies(second, 1), ["later"]);
});

test("a full durable subscription tells its consumer of the gap, once", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[queues]\nmessages = 2`);
  const [first, second] = await Promise.all([connect(t, hub), connect(t, hub)]);
  await confirmed(first, (await subscribe(first, "/topic/a", DURABLE)).unsubscribe);
  await sendAll(first, "/topic/a", numbers(5));
  await subscribe(first, "/topic/a", DURABLE);
  assert.match((await first.errors.next()).headers.message, /has missed messages/);
  assert.deepEqual(first.inbox.items.map(({ body }) => body), numbers(2));

  await send(second, "/topic/a", "after the gap");
  await subscribe(second, "/topic/a", DURABLE);
  assert.deepEqual(await bodies(second, 1), ["after the gap"]);
});

test("a message that has expired is not delivered", async (t) => {
  const client = await connect(t, await startHub(t));
  await send(client, JOBS, "stale", { expiration: "1" });
  await send(client, JOBS, "long gone", { expires: "1" });
  await send(client, JOBS, "fresh", { expiration: "600000" });
  const sent = Date.now();
  await until(() => Date.now() > sent + 2, "the first to expire");
  await subscribe(client, JOBS);
  assert.deepEqual(await bodies(client, 1), ["fresh"]);
});

test("a queue on a feed's channel starts the feed", async (t) => {
  const client = await connect(t, await startHub(t, `${OPEN}\n[[feeds]]\nname = "demo"\nkind = "demo"`));
  await subscribe(client, "/queue/demo.trades.BTCUSDT");
  assert.equal((await client.inbox.next()).headers.destination, "/queue/demo.trades.BTCUSDT");
});

test("a connection's queues count against a feed's limit for one client", async (t) => {
  const client = await connect(t, (await startFeed(t, SPOT, { max_client_channels: 1 })).hub);
  await subscribe(client, "/queue/x.trades.a");
  client.subscribe("/queue/x.trades.b", () => {});
  assert.match((await client.errors.next()).headers.message, /at most 1 channels of this feed/);
});
