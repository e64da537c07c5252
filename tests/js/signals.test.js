// SIGHUP and SIGTERM.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connect } from "./support/clients.js";
import { OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { connect as connectMqtt } from "./support/mqtt.js";
import { reload } from "./support/reload.js";
import { connect as connectSignalR, VARIANTS } from "./support/signalr.js";
import { openSocket } from "./support/socket.js";

const unready = (hub) =>
  until(async () => {
    const response = await fetch(`${hub.http}/readyz`);
    return response.status === 503 && (await response.json()).error.reasons;
  }, "the hub to be unready");

async function pausedBehind(t, hub, count) {
  const client = await openSocket(t, `${hub.ws}/stomp`);
  client.socket.send("CONNECT\naccept-version:1.2\n\n\0SUBSCRIBE\nid:0\ndestination:/topic/flood\nreceipt:r\n\n\0");
  await client.frames.take(2);
  client.socket.pause();
  for (let n = 0; n < count; n++) await hub.publish("flood", "x".repeat(1_000_000));
  return client;
}

test("a reload applies limits to open connections, and names what needs a restart", async (t) => {
  const hub = await startHub(t);
  const client = await connect(t, hub, "sgc");
  await client.subscribe("a");
  const log = await reload(hub, `${OPEN}\n[limits]\nsubscriptions = 1\nmessage_bytes = 100\n[server]\nthreads = 1`);
  assert.match(log, /need a restart keys=\["server.threads"\]/);
  assert.match(log, /changed=\["limits.message_bytes", "limits.subscriptions"\]/);
  await assert.rejects(client.subscribe("b"), /at most 1 subscriptions/);
  assert.equal((await hub.publish("a", "x".repeat(100))).status, 413);

  assert.match(await reload(hub, "[limits]\nsubscriptions = 5\nconnections = 0"), /old settings stay.*line 3: limits.connections/);
  await assert.rejects(client.subscribe("b"), /at most 1 subscriptions/);
  assert.doesNotMatch(await reload(hub, OPEN), /restart/);
  await client.subscribe("b");

  await reload(hub, `${OPEN}\n[limits]\nretained_values = 1`);
  const retain = async (channel) => (await hub.publish(channel, "x", { retain: true })).status;
  assert.deepEqual([await retain("a"), await retain("b")], [200, 429]);
});

test("removing a Pusher app needs no restart, though the others move up", async (t) => {
  const app = (id) => `[[pusher.apps]]\nid = "${id}"\nkey = "${id}"\nsecret = "s"\nprefix = "${id}"\n`;
  const hub = await startHub(t, app("a") + app("b"));
  assert.doesNotMatch(await reload(hub, app("b")), /restart/);
  assert.match(await reload(hub, `${app("b")}client_events = true`), /need a restart keys=\["pusher.apps\[0\].client_events"\]/);
});

test("SIGTERM delivers what is queued, and tells each client to reconnect", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\ndrain_seconds = 600`);
  const behind = await pausedBehind(t, hub, 12);
  const mqtt = await connectMqtt(t, hub);
  const sgc = await openSocket(t, `${hub.ws}/sgc`);
  const pusher = await openSocket(t, `${hub.ws}/app/app-key?protocol=7`);
  const signalr = await Promise.all(VARIANTS.map((variant) => connectSignalR(t, hub, variant)));
  const events = await fetch(`${hub.http}/api/subscribe?channel=a`);

  hub.child.kill("SIGTERM");
  assert.equal((await mqtt.closed).reasonCode, 0x8b);
  assert.equal((await sgc.closed).code, 1001);
  assert.equal((await pusher.closed).code, 4200);
  for (const { closed } of signalr) assert.match((await closed()).message, /shutting down/);
  assert.match(await events.text(), /shutting down/);

  assert.deepEqual(await unready(hub), ["the hub is shutting down"]);
  assert.equal((await fetch(`${hub.http}/healthz`)).status, 200);
  assert.equal((await hub.publish("a", "too late")).status, 503);
  await assert.rejects(openSocket(t, `${hub.ws}/sgc`), /503/);

  behind.socket.resume();
  assert.equal((await behind.closed).code, 1001);
  assert.deepEqual(behind.frames.items.map((frame) => frame.split("\n", 1)[0]), [...Array(12).fill("MESSAGE"), "ERROR"]);
  assert.deepEqual(await hub.exited, [0, null]);
});

test("an unready hub serves on, until a second signal", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nunready_seconds = 600`);
  hub.child.kill("SIGTERM");
  await unready(hub);
  const client = await connect(t, hub, "mqtt");
  await client.subscribe("a");
  await client.publish("a", "still");
  assert.equal((await client.messages.next()).data, "still");
  hub.child.kill("SIGTERM");
  assert.deepEqual(await hub.exited, [0, null]);
});

test("a client that never reads does not keep the hub from stopping", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\ndrain_seconds = 1`);
  await pausedBehind(t, hub, 12);
  hub.child.kill("SIGTERM");
  assert.deepEqual(await hub.exited, [0, null]);
  await until(() => hub.output().includes("did not take their last frames"), "the warning");
});
