// Nothing acknowledged is lost, and no QoS 2 message is doubled, wherever the hub is killed.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createConnection } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import mqtt from "mqtt";

import { SEED, Stream, random, unlessReleased } from "./support/crash.js";
import { lastingFolder, stop } from "./support/history.js";
import { startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { tcpPort } from "./support/mqtt.js";
import * as stomp from "./support/stomp.js";

const KILLS = 50;

test(`${KILLS} kills lose nothing that was acknowledged, and double no QoS 2 message`, async (t) => {
  const config = `${(await lastingFolder(t)).config}\n[mqtt]\ntcp_listen = "127.0.0.1:0"`;
  const streams = { qos1: new Stream(), qos2: new Stream(), stomp: new Stream() };
  let hub, port;
  const start = async () => {
    t.signal.throwIfAborted();
    hub = await startHub(t, config);
    port = await tcpPort(hub, "mqtt");
  };

  /** One MQTT.js client for the whole test, which keeps its own side of the session. */
  function lastingClient(clientId, protocolVersion, consumer) {
    const properties = { sessionExpiryInterval: 3600 };
    const options = { clientId, protocolVersion, clean: false, resubscribe: false, reconnectPeriod: 0, properties };
    const client = new mqtt.MqttClient(() => createConnection({ port, host: "127.0.0.1", noDelay: true }), options);
    t.after(() => client.end(true));
    client.on("error", () => {});
    client.on("message", (topic, payload) => streams[topic].heard[consumer].push(Number(payload)));
    return client;
  }
  const reconnect = async (client) => {
    client.connect();
    const [connack] = await once(client, "connect");
    assert.ok(connack.sessionPresent);
  };

  async function consumeQueue(consumer, destination, more) {
    const client = await stomp.connect(t, hub);
    const onMessage = (message) => {
      streams.stomp.heard[consumer].push(Number(message.body));
      if (client.connected) message.ack();
    };
    const headers = { id: consumer, ack: "client-individual", ...more };
    await stomp.confirmed(client, (receipt) => client.subscribe(destination, onMessage, { ...headers, ...receipt }));
    return client;
  }
  const consumeDurably = () => consumeQueue("absent", "/topic/jobs", { durable: "true" });

  await start();
  const [present, absent] = [lastingClient("present", 5, "present"), lastingClient("absent", 4, "absent")];
  const senders = { qos1: lastingClient("qos1", 4), qos2: lastingClient("qos2", 5) };
  const connected = [present, ...Object.values(senders)];
  await Promise.all([absent, ...connected].map((client) => once(client, "connect")));
  for (const client of [present, absent]) await client.subscribeAsync(["qos1", "qos2"], { qos: 2 });
  absent.stream.destroy();
  await (await consumeDurably()).deactivate();

  let isFlowing = true;
  streams.qos1.flow((text) => senders.qos1.publishAsync("qos1", text, { qos: 1 }), () => isFlowing);
  streams.qos2.flow((text) => senders.qos2.publishAsync("qos2", text, { qos: 2 }).catch(unlessReleased), () => isFlowing);
  for (let kill = 0; kill < KILLS; kill++) {
    const client = await consumeQueue("present", "/queue/jobs");
    const send = (text) => stomp.send(client, "/queue/jobs", text, { persistent: "true" });
    streams.stomp.flow(send, () => client.connected);

    const stream = Object.values(streams)[random(`stream ${kill}`, 3)];
    const goal = stream.acknowledged.size + random(`count ${kill}`, 30);
    await until(() => stream.acknowledged.size >= goal, "traffic");
    await sleep(random(`delay ${kill}`, 10));
    const closed = connected.map((client) => new Promise((resolve) => client.once("close", resolve)));
    await Promise.all([stop(hub, "SIGKILL"), ...closed]);
    await start();
    await Promise.all(connected.map(reconnect));
  }

  isFlowing = false;
  await until(() => ["qos1", "qos2"].every((name) => streams[name].acknowledged.size === streams[name].sent), "the last acknowledgements");
  await Promise.all([reconnect(absent), consumeQueue("present", "/queue/jobs"), consumeDurably()]);
  for (const [name, stream] of Object.entries(streams)) {
    t.diagnostic(`${name}: ${stream.acknowledged.size} acknowledged, ${stream.heard.present.length} delivered`);
    assert.ok(stream.acknowledged.size > KILLS);
    for (const consumer of ["present", "absent"]) {
      await until(() => stream.missing(consumer).length === 0, "the backlog").catch(() => {
        assert.fail(`${name} lost ${stream.missing(consumer)} for the ${consumer} consumer, with seed ${SEED}`);
      });
    }
  }

  // Whatever is doubled comes before this.
  const last = streams.qos2.sent;
  await senders.qos2.publishAsync("qos2", String(last), { qos: 2 });
  for (const heard of Object.values(streams.qos2.heard)) {
    await until(() => heard.includes(last), "the last message");
    assert.deepEqual(heard.toSorted((a, b) => a - b), Array.from({ length: last + 1 }, (_, number) => number));
  }
});
