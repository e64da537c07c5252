// MQTT.js clients.

import mqtt from "mqtt";

import { Inbox, until } from "./inbox.js";

export const VERSIONS = {
  3.1: { protocolId: "MQIsdp", protocolVersion: 3 },
  "3.1.1": { protocolVersion: 4 },
  5: { protocolVersion: 5 },
};

/**
 * A connected client, with its `connack`, the PUBLISH packets that it gets in `inbox`, and `closed`,
 * which resolves to the hub's DISCONNECT if there was one. With `acknowledges: false`, it stalls at
 * its first message.
 */
export async function connect(t, hub, { url = `${hub.ws}/mqtt`, acknowledges = true, ...options } = {}) {
  const client = mqtt.connect(url, { protocolVersion: 5, reconnectPeriod: 0, resubscribe: false, ...options });
  t.after(() => client.end(true));
  client.inbox = new Inbox();
  client.on("message", (topic, _payload, packet) => client.inbox.push({ ...packet, topic }));
  if (!acknowledges) client.handleMessage = () => {};
  let farewell;
  client.on("disconnect", (packet) => (farewell = packet));
  client.closed = new Promise((resolve) => client.once("close", () => resolve(farewell)));
  client.connack = await new Promise((resolve, reject) => client.once("connect", resolve).on("error", reject));
  return client;
}

export const texts = (packets) => packets.map((packet) => packet.payload.toString());

/** The port of a hub's TCP listener for `protocol`. */
export function tcpPort(hub, protocol) {
  const line = new RegExp(`${protocol} is listening on (?:tcp|tls)://127\\.0\\.0\\.1:(\\d+)\\s`);
  return until(() => Number(hub.output().match(line)?.[1]), "the TCP port");
}
