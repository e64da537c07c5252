// Three hubs on three NATS servers lose nothing that was acknowledged, and double no QoS 2 message,
// through killed hubs, a killed server and a partition.

import assert from "node:assert/strict";
import { createConnection } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import mqtt from "mqtt";

import { startCluster, untilReady } from "./support/cluster.js";
import { SEED, Stream, random, unlessReleased } from "./support/crash.js";
import { OPEN } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { tcpPort } from "./support/mqtt.js";
import * as stomp from "./support/stomp.js";

const HUB_KILLS = Number(process.env.WIREHUB_KILLS ?? 3);

test("queues and sessions come through killed hubs, a killed NATS server and a partition", async (t) => {
  const config = `${OPEN}\n[mqtt]\ntcp_listen = "127.0.0.1:0"`;
  const { hubs: started, servers, addHub } = await startCluster(t, { hubs: 3, servers: 3, config });
  const withPort = async (hub) => Object.assign(hub, { mqttPort: await tcpPort(hub, "mqtt") });
  const hubs = await Promise.all(started.map(withPort));
  const streams = { qos1: new Stream(), qos2: new Stream(), stomp: new Stream() };
  let isFlowing = true;
  let picks = 0;
  const anyHub = () => hubs[random(`hub ${picks++}`, hubs.length)];

  /** One MQTT.js client for the whole test, which comes back on any node. */
  async function lastingClient(clientId, protocolVersion, consumer) {
    const properties = { sessionExpiryInterval: 3600 };
    const options = { clientId, protocolVersion, clean: false, resubscribe: false, reconnectPeriod: 50, reconnectOnConnackError: true, properties };
    const open = (client) => createConnection({ port: (client.hub = anyHub()).mqttPort, host: "127.0.0.1", noDelay: true });
    const client = new mqtt.MqttClient(open, options);
    t.after(() => client.end(true));
    client.on("error", () => {});
    // A node whose link has broken says that it may have missed plain messages.
    const isNotice = (payload) => String(payload) === '{"gap":"link"}';
    client.on("message", (topic, payload) => isNotice(payload) || streams[topic].heard[consumer].push(Number(payload)));
    await new Promise((resolve) => client.once("connect", resolve));
    return client;
  }

  /** A stomp.js client that comes back on any node, and calls `begin` each time. */
  async function stompClient(begin) {
    const client = await stomp.connect(t, { get ws() { return anyHub().ws; } }, { reconnectDelay: 50 });
    client.onConnect = () => begin(client);
    await begin(client);
    return client;
  }
  const consume = (consumer, destination, more) => (client) => {
    const socket = client.webSocket;
    const onMessage = (message) => {
      streams.stomp.heard[consumer].push(Number(message.body));
      if (client.connected && client.webSocket === socket) message.ack();
    };
    const headers = { id: consumer, ack: "client-individual", ...more };
    return stomp.confirmed(client, (receipt) => client.subscribe(destination, onMessage, { ...headers, ...receipt }));
  };
  const consumeDurably = consume("absent", "/topic/jobs", { durable: "true" });

  const clients = [["present", 5, "present"], ["absent", 4, "absent"], ["qos1", 4], ["qos2", 4]];
  const [present, absent, qos1, qos2] = await Promise.all(clients.map((terms) => lastingClient(...terms)));
  for (const client of [present, absent]) await client.subscribeAsync(["qos1", "qos2"], { qos: 2 });
  await absent.endAsync();
  await (await stompClient(consumeDurably)).deactivate();
  await Promise.all([1, 2].map(() => stompClient(consume("present", "/queue/jobs"))));

  // With replicas JetStream answers in another order, which must not bring more than the prefetch.
  const [slow, next] = await Promise.all(hubs.slice(0, 2).map((hub) => stomp.connect(t, hub)));
  await Promise.all(["0", "1", "2"].map((text) => stomp.send(slow, "/queue/prefetch", text)));
  await stomp.subscribe(slow, "/queue/prefetch", { ack: "client", "prefetch-count": "1" });
  assert.deepEqual(await stomp.bodies(slow, 1), ["0"]);
  await stomp.subscribe(next, "/queue/prefetch");
  assert.deepEqual([await stomp.bodies(next, 2), slow.inbox.items.length], [["1", "2"], 0]);

  streams.qos1.flow((text) => qos1.publishAsync("qos1", text, { qos: 1 }), () => isFlowing);
  streams.qos2.flow((text) => qos2.publishAsync("qos2", text, { qos: 2 }).catch(unlessReleased), () => isFlowing);
  await stompClient((client) => {
    const socket = client.webSocket;
    const isOn = () => isFlowing && client.connected && client.webSocket === socket;
    if (isOn()) streams.stomp.flow((text) => stomp.send(client, "/queue/jobs", text), isOn);
  });

  let steps = 0;
  async function traffic(after) {
    const goals = Object.values(streams).map((stream) => [stream, stream.acknowledged.size + 20 + random(`count ${steps++}`, 30)]);
    await until(() => goals.every(([stream, goal]) => stream.acknowledged.size >= goal), `traffic after ${after}`);
    await sleep(random(`delay ${steps}`, 10));
  }

  await traffic("the start");
  for (let kill = 0; kill < HUB_KILLS; kill++) {
    const victim = [qos2, present, qos1][kill % 3].hub;
    hubs.splice(hubs.indexOf(victim), 1);
    await victim.kill();
    hubs.push(await withPort(await addHub()));
    await traffic("a killed hub");
  }

  const parted = present.hub;
  parted.cut();
  await untilReady(parted, false);
  await traffic("a partition");
  parted.mend();
  await untilReady(parted);

  const { account_details: [account] } = await servers[0].monitor("/jsz?streams=true");
  const { leader } = account.stream_detail.find(({ name }) => name === ["wirehub_sessions", "wirehub_jobs"][random("stream", 2)]).cluster;
  await servers.find(({ index }) => leader === `nats-${index}`).kill();
  await traffic("a killed server");

  isFlowing = false;
  await until(() => [streams.qos1, streams.qos2].every((stream) => stream.acknowledged.size === stream.sent), "the last acknowledgements");
  await Promise.all([lastingClient("absent", 4, "absent"), stompClient((client) => void consumeDurably(client))]);
  for (const [name, stream] of Object.entries(streams)) {
    for (const consumer of ["present", "absent"]) {
      await until(() => stream.missing(consumer).length === 0, "the backlog").catch(() => {
        assert.fail(`${name} lost ${stream.missing(consumer)} for the ${consumer} consumer, with seed ${SEED}`);
      });
    }
    const firsts = [...new Set(stream.heard.absent)];
    const late = firsts.filter((number, place) => number < firsts[place - 1]).length;
    t.diagnostic(`${name}: ${stream.acknowledged.size} acknowledged, ${stream.heard.present.length} delivered, ${late} stored out of turn`);
  }

  // Whatever is doubled comes before this.
  const last = streams.qos2.sent;
  await qos2.publishAsync("qos2", String(last), { qos: 2 });
  for (const heard of Object.values(streams.qos2.heard)) {
    await until(() => heard.includes(last), "the last message");
    assert.deepEqual(heard.toSorted((a, b) => a - b), Array.from({ length: last + 1 }, (_, number) => number));
  }
});
