// Microsoft's SignalR client, connected to a test's hub.

import { HttpTransportType, HubConnectionBuilder, JsonHubProtocol, LogLevel } from "@microsoft/signalr";
import { MessagePackHubProtocol } from "@microsoft/signalr-protocol-msgpack";

import { Inbox } from "./inbox.js";

/** Each transport, with each format that it can carry. */
export const VARIANTS = [
  { transport: "WebSockets", format: "JSON" },
  { transport: "WebSockets", format: "MessagePack" },
  { transport: "ServerSentEvents", format: "JSON" },
  { transport: "LongPolling", format: "JSON" },
  { transport: "LongPolling", format: "MessagePack" },
];

/**
 * `messages` collects `{ channel, data, meta }`, and `closed()` resolves to the error, if any.
 * `build` may adjust the builder; other options go to `withUrl`.
 */
export async function connect(t, hub, { transport = "WebSockets", format = "JSON", build, ...options } = {}) {
  const builder = new HubConnectionBuilder()
    .withUrl(`${hub.http}/signalr`, { transport: HttpTransportType[transport], ...options })
    .withHubProtocol(format === "JSON" ? new JsonHubProtocol() : new MessagePackHubProtocol())
    .configureLogging(LogLevel.None);
  build?.(builder);
  const connection = builder.build();
  const messages = new Inbox();
  connection.on("message", (channel, data, meta) => messages.push({ channel, data, meta }));
  const closes = new Inbox();
  connection.onclose(closes.push);
  t.after(() => connection.stop().catch(() => {})); // The hub may be gone already.
  await connection.start();
  return { connection, messages, closed: () => closes.next() };
}

/** Starts `Stream(channel)`. `items` collects its values, and `failed()` resolves to its error. */
export function stream(connection, channel) {
  const [items, errors] = [new Inbox(), new Inbox()];
  const observer = { next: items.push, error: errors.push, complete() {} };
  const subscription = connection.stream("Stream", channel).subscribe(observer);
  return { items, failed: () => errors.next(), cancel: () => subscription.dispose() };
}
