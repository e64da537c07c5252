// The six protocols' own clients behind one interface, for tests that cross protocols.

import { HubConnectionBuilder, LogLevel } from "@microsoft/signalr";
import { Client as StompClient } from "@stomp/stompjs";
import mqtt from "mqtt";
import PusherServer from "pusher";
import pusherJs from "pusher-js";
import WebSocket from "ws";

import { Inbox } from "./inbox.js";
import { openSocket } from "./socket.js";

const PusherClient = pusherJs.Pusher ?? pusherJs;

/**
 * Resolves to `{ subscribe(channel), publish(channel, text), messages, ended }`. Channels are in the
 * hub's spelling; both calls resolve once the hub has confirmed, and reject if it refuses. `messages`
 * is an Inbox of `{ channel, data }`, with `data` parsed if it is a JSON object or array. `ended`
 * resolves to what the client was told when the hub closed it. `token` may also be the password of `user`.
 */
export async function connect(t, hub, protocol, { token } = {}) {
  const messages = new Inbox();
  const hear = (channel, data) => messages.push({ channel, data: parsed(data) });
  const ended = deferred();
  return { messages, ended: ended.promise, ...(await CLIENTS[protocol](t, hub, token, hear, ended.resolve)) };
}

function parsed(data) {
  try {
    return typeof data === "string" && /^[[{]/.test(data) ? JSON.parse(data) : data;
  } catch {
    return data;
  }
}

function deferred() {
  const parts = {};
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
  return parts;
}

const sgc = (subprotocol) => async (t, hub, token, hear, end) => {
  const { socket, closed } = await openSocket(t, hub.ws + (token ? `/sgc/auth/url/user/${token}` : "/"), subprotocol);
  closed.then(({ reason }) => end(reason));
  const waiting = [];
  socket.on("message", (frame) => {
    const { result, error } = JSON.parse(frame);
    if (error) waiting.shift()?.reject(new Error(error.message));
    else if (result.method === "sgc@event") hear(result.channel, result.message);
    else if (["sgc@subscribe", "sgc@acknowledgment"].includes(result.method)) waiting.shift().resolve();
  });
  const request = (method, params) => {
    socket.send(JSON.stringify({ jsonrpc: "2.0", method, params, id: "9f" }));
    waiting.push(deferred());
    return waiting.at(-1).promise;
  };
  return {
    subscribe: (channel) => request("sgc@subscribe", { channel, message: "" }),
    publish: (channel, message) => request("sgc@publish", { channel, message, qos: "qosLevel1" }),
  };
};

const CLIENTS = {
  sgc: sgc("esegece.com"),
  dataset: sgc("dataset.esegece.com"),

  async stomp(t, hub, token, hear, end) {
    let waiting = deferred();
    const client = new StompClient({
      webSocketFactory: () => new WebSocket(`${hub.ws}/stomp`, ["v12.stomp"]),
      connectHeaders: token ? { login: "user", passcode: token } : {},
      reconnectDelay: 0,
      onConnect: () => waiting.resolve(),
      onUnhandledReceipt: () => waiting.resolve(),
      onStompError({ headers }) {
        waiting.reject(new Error(headers.message));
        end(headers.message);
      },
    });
    t.after(() => client.deactivate({ force: true }));
    client.activate();
    await waiting.promise;
    const confirmed = (send) => {
      waiting = deferred();
      send({ receipt: "r" });
      return waiting.promise;
    };
    const onMessage = ({ headers, body }) => hear(headers.destination.replace("/topic/", ""), body);
    return {
      subscribe: (channel) => confirmed((headers) => client.subscribe(`/topic/${channel}`, onMessage, headers)),
      publish: (channel, body) =>
        confirmed((headers) => client.publish({ destination: `/topic/${channel}`, body, headers })),
    };
  },

  async mqtt(t, hub, token, hear, end) {
    const swap = (name) => name.replace(/[./]/g, (separator) => (separator === "." ? "/" : "."));
    const login = token && { username: "user", password: token };
    const client = await mqtt.connectAsync(`${hub.ws}/mqtt`, { protocolVersion: 5, reconnectPeriod: 0, ...login }, false);
    t.after(() => client.end(true));
    client.on("error", () => {});
    client.on("message", (topic, payload) => hear(swap(topic), payload.toString()));
    client.on("disconnect", (packet) => end(packet.properties?.reasonString));
    return {
      subscribe: (channel) => client.subscribeAsync(swap(channel).replaceAll("*", "+")),
      publish: (channel, text) => client.publishAsync(swap(channel), text, { qos: 1 }),
    };
  },

  async signalr(t, hub, token, hear, end) {
    const options = token ? { accessTokenFactory: () => token } : {};
    const client = new HubConnectionBuilder().withUrl(`${hub.http}/signalr`, options).configureLogging(LogLevel.None).build();
    client.on("message", (channel, data) => void hear(channel, data));
    client.onclose((error) => end(error?.message));
    t.after(() => client.stop());
    await client.start();
    return {
      subscribe: (channel) => client.invoke("Subscribe", channel),
      publish: (channel, text) => client.invoke("Publish", channel, text),
    };
  },

  // Pusher has its app's key in place of a token.
  async pusher(t, hub, _token, hear) {
    const address = { wsHost: "127.0.0.1", wsPort: hub.port, forceTLS: false, enabledTransports: ["ws"] };
    const client = new PusherClient("app-key", { ...address, cluster: "" });
    t.after(() => client.disconnect());
    const app = { appId: "app-id", key: "app-key", secret: "app-secret" };
    const server = new PusherServer({ ...app, host: "127.0.0.1", port: hub.port, useTLS: false });
    return {
      subscribe: (channel) =>
        new Promise((resolve, reject) => {
          client
            .subscribe(channel)
            .bind("message", (data) => hear(channel, data))
            .bind("pusher:subscription_succeeded", resolve)
            .bind("pusher:subscription_error", ({ error }) => reject(new Error(error)));
        }),
      publish: (channel, text) => server.trigger(channel, "message", text),
    };
  },
};

export const PROTOCOLS = Object.keys(CLIENTS);
