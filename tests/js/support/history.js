// What the tests of history and of the store share.

import assert from "node:assert/strict";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { HubConnectionBuilder, LogLevel } from "@microsoft/signalr";
import { MessagePackHubProtocol } from "@microsoft/signalr-protocol-msgpack";
import { Client as StompClient } from "@stomp/stompjs";
import mqtt from "mqtt";
import WebSocket from "ws";

import { OPEN } from "./hub.js";
import { Inbox } from "./inbox.js";
import { openSocket } from "./socket.js";

export const RULES = `${OPEN}
[[channels]]
match = "disk.#"
durable = true

[[channels]]
match = "memory.#"
history = 100_000

[[channels]]
match = "short.#"
history = 3
`;

/** A folder that lasts until the test `t` ends, and a configuration whose store is `data` inside it. */
export async function lastingFolder(t) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-"));
  t.after(() => rm(folder, { recursive: true }));
  const data = join(folder, "data");
  return { folder, data, config: `[server]\ndata_dir = ${JSON.stringify(data)}\n${RULES}` };
}

export async function stop(hub, signal) {
  hub.child.kill(signal);
  return (await hub.exited)[0];
}

/** Publishes each of `texts` in turn, and checks that it is accepted. */
export async function publishAll(hub, channel, texts, options) {
  for (const text of texts) assert.equal((await hub.publish(channel, text, options)).status, 200);
}

/** A page of `GET /api/history`. */
export async function page(hub, channel, more = {}) {
  const response = await fetch(`${hub.http}/api/history?${new URLSearchParams({ channel, ...more })}`);
  assert.equal(response.status, 200);
  return response.json();
}

/** Resolves to an Inbox of Server-Sent Events: each one's object, with its `id`. Rejects on a refusal. */
export async function events(t, hub, query, headers = {}) {
  const abort = new AbortController();
  t.after(() => abort.abort());
  const response = await fetch(`${hub.http}/api/subscribe?${query}`, { headers, signal: abort.signal });
  if (!response.ok) throw new Error((await response.json()).error.message);
  const inbox = new Inbox();
  (async () => {
    let rest = "";
    for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
      const whole = (rest + text).split("\r\n\r\n");
      rest = whole.pop();
      for (const event of whole) inbox.push({ id: event.match(/^id: (.*)/m)?.[1], ...JSON.parse(event.match(/^data: (.*)/m)[1]) });
    }
  })().catch(() => {}); // It ends by the abort, or with the hub.
  return inbox;
}

const signalr = (protocol) => async (t, hub, channel, since) => {
  const builder = new HubConnectionBuilder().withUrl(`${hub.http}/signalr`).configureLogging(LogLevel.None);
  const client = (protocol ? builder.withHubProtocol(protocol) : builder).build();
  const inbox = new Inbox();
  client.on("message", (_channel, data, meta) => inbox.push({ ...meta, data }));
  t.after(() => client.stop());
  await client.start();
  await client.invoke("Subscribe", channel, since ?? null);
  return inbox;
};

export const mqtt5 = (qos, properties) => async (t, hub, channel, since) => {
  const client = await connectMqtt(t, hub, { clientId: `client-${Math.random()}`, properties });
  const inbox = new Inbox();
  client.on("message", (_topic, data, { retain, properties }) => {
    inbox.push({ ...properties?.userProperties, data: data.toString(), retained: retain || undefined });
  });
  await client.subscribeAsync(channel.replaceAll(".", "/"), { qos, ...(since && { properties: { userProperties: { since } } }) });
  return inbox;
};

/** Each resolves, once subscribed, to an Inbox of `{ data, event, epoch, offset, gap }`. */
export const SUBSCRIBERS = {
  SSE: (t, hub, channel, since) => events(t, hub, new URLSearchParams({ channel }), since && { "last-event-id": since }),
  "MQTT 5 at QoS 0": mqtt5(0),
  "MQTT 5 at QoS 1": mqtt5(1),
  "an MQTT 5 session": mqtt5(1, { sessionExpiryInterval: 60 }),
  SignalR: signalr(),
  "SignalR with MessagePack": signalr(new MessagePackHubProtocol()),

  async STOMP(t, hub, channel, since) {
    const inbox = new Inbox();
    await new Promise((resolve, reject) => {
      const onMessage = ({ headers, body }) => inbox.push({ ...headers, data: body });
      const client = new StompClient({
        webSocketFactory: () => new WebSocket(`${hub.ws}/stomp`, ["v12.stomp"]),
        reconnectDelay: 0,
        onConnect: () => client.subscribe(`/topic/${channel}`, onMessage, { receipt: "r", ...(since && { since }) }),
        onUnhandledReceipt: resolve,
        onStompError: ({ headers }) => reject(new Error(headers.message)),
      });
      t.after(() => client.deactivate({ force: true }));
      client.activate();
    });
    return inbox;
  },

  async sgc(t, hub, channel, since) {
    const { socket } = await openSocket(t, `${hub.ws}/sgc`);
    const inbox = new Inbox();
    await new Promise((resolve, reject) => {
      socket.on("message", (frame) => {
        const { result, error } = JSON.parse(frame);
        if (error) reject(new Error(error.message));
        else if (result.method === "sgc@subscribe") resolve();
        else if (result.method === "sgc@event") inbox.push({ ...result, data: result.message });
      });
      socket.send(JSON.stringify({ jsonrpc: "2.0", method: "sgc@subscribe", params: { channel, since }, id: "1" }));
    });
    return inbox;
  },
};

export async function connectMqtt(t, hub, options = {}) {
  const client = await mqtt.connectAsync(`${hub.ws}/mqtt`, { protocolVersion: 5, reconnectPeriod: 0, ...options });
  t.after(() => client.end(true));
  client.on("error", () => {}); // The hub is killed at the end.
  return client;
}

export const numbers = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => String(first + index));
