// Three hubs on three real NATS servers, under load, through a killed hub, a killed server and a partition.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import mqtt from "mqtt";
import PusherServer from "pusher";
import pusherJs from "pusher-js";

import { startCluster, untilReady } from "./support/cluster.js";
import { OPEN } from "./support/hub.js";
import { until } from "./support/inbox.js";

const PusherClient = pusherJs.Pusher ?? pusherJs;
const CONFIG = `${OPEN}\n[[channels]]\nmatch = "orders"\ndurable = true\n`;
const ROOM = "presence-floor";

const pusherApi = ({ port }) =>
  new PusherServer({ appId: "app-id", key: "app-key", secret: "app-secret", host: "127.0.0.1", port, useTLS: false });

/** Resolves to a function that lists the members as this one sees them. */
async function member(t, hub, name) {
  const authorize = ({ socketId }, answer) => answer(null, pusherApi(hub).authorizeChannel(socketId, ROOM, { user_id: name }));
  const address = { wsHost: "127.0.0.1", wsPort: hub.port, forceTLS: false, enabledTransports: ["ws"], cluster: "" };
  const client = new PusherClient("app-key", { ...address, channelAuthorization: { customHandler: authorize } });
  t.after(() => client.disconnect());
  const room = client.subscribe(ROOM);
  await until(() => room.subscribed, `${name} to join`);
  return () => Object.keys(room.members.members).sort().join();
}

/** Publishes numbered orders through `hub` until it is stopped, several at a time. */
function publisher(hub, name, acknowledged) {
  const state = { count: 0, isRunning: true };
  const lane = async (lane) => {
    for (let number = 0; state.isRunning; number++) {
      const order = `${name}.${lane}-${number}`;
      const response = await hub.publish("orders", order).catch(() => null);
      await response?.text().catch(() => {});
      if (response?.ok) state.count = acknowledged.push(order);
      await sleep(response?.ok ? 20 : 200);
    }
  };
  const lanes = Promise.all([0, 1, 2].map(lane));
  return {
    stop: () => ((state.isRunning = false), lanes),
    async goesOn() {
      for (let more = 0; more < 10; more++) {
        const before = state.count;
        await until(() => state.count > before, `an acknowledgement from ${name}`);
      }
    },
  };
}

async function history(hub) {
  const messages = [];
  for (let page = { more: true }; page.more; messages.push(...page.messages)) {
    const since = page.next ? `&since=${page.next}` : "";
    page = await (await fetch(`${hub.http}/api/history?channel=orders&limit=1000${since}`)).json();
  }
  return messages;
}

test("no acknowledged durable message is lost, and no member is a ghost", async (t) => {
  const { hubs, servers, addHub } = await startCluster(t, { hubs: 2, servers: 3, config: CONFIG });
  await addHub(CONFIG, [servers[2]]);
  const lasting = { protocolVersion: 5, clientId: "ledger", clean: false, reconnectPeriod: 0, properties: { sessionExpiryInterval: 3600 } };
  const away = await mqtt.connectAsync(`${hubs[0].ws}/mqtt`, lasting);
  await away.subscribeAsync("orders", { qos: 1 });
  await away.endAsync();
  const watcher = await mqtt.connectAsync(`${hubs[1].ws}/mqtt`, { protocolVersion: 5, reconnectPeriod: 0 });
  t.after(() => watcher.end(true));
  const live = [];
  watcher.on("message", (_topic, payload) => live.push(payload.toString()));
  await watcher.subscribeAsync("orders");

  const [, seenByBen, seenByCy] = await Promise.all(["ann", "ben", "cy"].map((name, node) => member(t, hubs[node], name)));
  const everyoneSees = (views, members) => until(() => views.every((view) => view() === members), members);
  await everyoneSees([seenByBen, seenByCy], "ann,ben,cy");
  const acknowledged = [];
  const publishers = hubs.map((hub, node) => publisher(hub, `node${node}`, acknowledged));
  t.after(() => Promise.all(publishers.map((one) => one.stop())));
  const goOn = (...nodes) => Promise.all(nodes.map((node) => publishers[node].goesOn()));
  await goOn(0, 1, 2);

  await hubs[0].kill();
  await everyoneSees([seenByBen, seenByCy], "ben,cy");
  await goOn(1, 2);

  await servers[1].kill();
  await goOn(1, 2);
  await servers[1].start();
  await until(async () => (await servers[1].monitor("/healthz")).status === "ok", "the server to catch up");

  // The third hub knows no other server. Any other hub that is on that one must find its way off it.
  servers[2].cut();
  await untilReady(hubs[2], false);
  const newcomer = await addHub();
  const seenByDi = await member(t, newcomer, "di");
  await everyoneSees([seenByBen, seenByDi], "ben,di");
  publishers.push(publisher(newcomer, "node3", acknowledged));
  await goOn(3);
  servers[2].mend();
  await everyoneSees([seenByBen, seenByCy, seenByDi], "ben,cy,di");
  await goOn(1, 2, 3);
  await Promise.all(publishers.map((one) => one.stop()));

  const kept = await history(newcomer);
  const orders = kept.map(({ data }) => data);
  assert.deepEqual(kept.map(({ offset }) => offset), kept.map((_, index) => index + 1));
  assert.equal(new Set(orders).size, orders.length);
  const laneOf = (order) => order.split("-")[0];
  const isAcknowledged = new Set(acknowledged);
  for (const lane of new Set(acknowledged.map(laneOf))) {
    const ofLane = (order) => laneOf(order) === lane && isAcknowledged.has(order);
    assert.deepEqual(orders.filter(ofLane), acknowledged.filter(ofLane));
  }
  await until(() => live.length >= orders.length, "the live subscriber to have everything");
  assert.deepEqual(live.slice(0, orders.length), orders);

  const back = mqtt.connect(`${hubs[2].ws}/mqtt`, lasting);
  t.after(() => back.end(true));
  back.on("message", (_topic, payload) => isAcknowledged.delete(payload.toString()));
  await until(() => isAcknowledged.size === 0, "the session's messages");
  t.diagnostic(`${acknowledged.length} acknowledged, ${orders.length} kept`);
});
