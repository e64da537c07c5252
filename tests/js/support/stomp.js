// stomp.js clients.

import { randomUUID } from "node:crypto";

import { Client, Versions } from "@stomp/stompjs";
import WebSocket from "ws";

import { Inbox } from "./inbox.js";

/** A connected client, with its MESSAGE frames in `inbox` and its ERROR frames in `errors`. */
export async function connect(t, hub, { version = "1.2", ...options } = {}) {
  const stompVersions = new Versions([version]);
  const client = new Client({
    webSocketFactory: () => new WebSocket(`${hub.ws}/stomp`, stompVersions.protocolVersions()),
    stompVersions,
    reconnectDelay: 0,
    ...options,
  });
  Object.assign(client, { inbox: new Inbox(), errors: new Inbox() });
  t.after(() => client.deactivate({ force: true }));
  await new Promise((resolve, reject) => {
    client.onConnect = resolve;
    client.onStompError = (frame) => {
      client.errors.push(frame);
      reject(new Error(frame.headers.message));
    };
    client.activate();
  });
  return client;
}

/** Calls `act` with a `receipt` header, and resolves to its result once the RECEIPT has come. */
export async function confirmed(client, act) {
  const receipt = randomUUID();
  const received = new Promise((resolve) => client.watchForReceipt(receipt, resolve));
  const result = act({ receipt });
  await received;
  return result;
}

export const subscribe = (client, destination, more) =>
  confirmed(client, (headers) => client.subscribe(destination, client.inbox.push, { ...headers, ...more }));

export const bodies = async (client, count) => (await client.inbox.take(count)).map((message) => message.body);

export const send = (client, destination, body, more) =>
  confirmed(client, (headers) => client.publish({ destination, body, headers: { ...headers, ...more } }));
