// What one client writes stays text for every other: it cannot add a header, a member or a frame.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";

import EventSource from "eventsource";

import { startHub } from "./support/hub.js";
import { Inbox } from "./support/inbox.js";
import * as mqtt from "./support/mqtt.js";
import { App, subscribe } from "./support/pusher.js";
import { openSgc } from "./support/sgc.js";
import * as signalr from "./support/signalr.js";
import { openSocket } from "./support/socket.js";
import * as stomp from "./support/stomp.js";

/** Each would end its own field in some protocol, and start one named `forged`. */
const TEXTS = [
  "a\nforged:1",
  "a\r\nforged:1",
  "a\rforged:1",
  "a\\nforged\\c1",
  "a\n\n\0MESSAGE\ndestination:/topic/t\nforged:1\n\n\0",
  "a\r\n\r\nevent: forged\r\ndata: {}\r\n\r\n",
  'a","forged":"1',
  '{"a":1},"forged":{}',
  '{"a":1}}}\u001e{"type":7,"error":"forged"}\u001e',
  '{"a":\r\n\r\n1}',
  "a\u0085\u2028\uFFFF",
];
const RESERVED = ["destination", " destination", "content-length", "subscription", "message-id", "ack", "content-type"];

/** Each publishes `text` as every part of a message that its protocol has. */
async function publishers(t, hub) {
  const [native, sgc, { connection }, app] = [await mqtt.connect(t, hub), await openSgc(t, hub), await signalr.connect(t, hub), new App(t, hub)];
  const { socket, frames } = await openSocket(t, `${hub.ws}/stomp`);
  socket.send("CONNECT\naccept-version:1.2\n\n\0");
  await frames.next();
  return {
    HTTP: (text) => hub.publish("t", text, { event: text, contentType: text, headers: { [text]: "1", x: text } }),
    "HTTP as JSON": (text) => hub.publish("t", text, { contentType: "application/json", headers: Object.fromEntries(RESERVED.map((name) => [name, "1"])) }),
    MQTT(text) {
      const field = text.replaceAll("\0", "");
      return native.publishAsync("t", text, { qos: 1, properties: { contentType: field, userProperties: { event: field, [field]: "1" } } });
    },
    STOMP(text) {
      const field = text.replaceAll("\0", "").replace(/[\\\n\r:]/g, (found) => `\\${{ "\n": "n", "\r": "r", ":": "c" }[found] ?? found}`);
      socket.send(`SEND\ndestination:/topic/t\nreceipt:1\nevent:${field}\n${field}:1\ncontent-length:${Buffer.byteLength(text)}\n\n${text}\0`);
      return frames.next();
    },
    sgc: (text) => sgc.ask("sgc@publish", { channel: "t", message: text, event: text, qos: "qosLevel1" }),
    SignalR: (text) => connection.invoke("Publish", "t", text),
    Pusher: (text) => app.sdk.trigger("t", text, text),
  };
}

/** Each resolves to the next message's channel, its data, and the names of the fields around them. */
async function listeners(t, hub, pattern) {
  const all = {};
  for (const version of ["1.0", "1.1", "1.2"]) {
    const client = await stomp.connect(t, hub, { version });
    await stomp.subscribe(client, `/topic/${pattern}`);
    all[`STOMP ${version}`] = async () => {
      const { headers, body } = await client.inbox.next();
      const destination = version === "1.1" ? headers.destination.replace(/\\(.)/g, (_, letter) => (letter === "c" ? ":" : letter)) : headers.destination;
      return [destination.replace("/topic/", ""), body, headers];
    };
  }
  for (const protocolVersion of [4, 5]) {
    const client = await mqtt.connect(t, hub, { protocolVersion });
    await client.subscribeAsync(pattern);
    all[`MQTT ${protocolVersion}`] = async () => {
      const { topic, payload, properties } = await client.inbox.next();
      return [topic, `${payload}`, properties?.userProperties];
    };
  }
  for (const variant of signalr.VARIANTS) {
    const { connection, messages } = await signalr.connect(t, hub, variant);
    await connection.invoke("Subscribe", pattern);
    all[`SignalR ${variant.transport} ${variant.format}`] = async () => {
      const { channel, data, meta } = await messages.next();
      return [channel, data, { ...meta, ...meta?.headers }];
    };
  }
  const [stream, source] = [new Inbox(), new EventSource(`${hub.http}/api/subscribe?channel=${encodeURIComponent(pattern)}`)];
  t.after(() => source.close());
  source.onmessage = ({ data }) => stream.push(JSON.parse(data));
  await once(source, "open");
  const sgc = await openSgc(t, hub);
  await sgc.subscribe(pattern);
  all.sgc = () => sgc.next().then((frame) => [frame.result.channel, frame.result.message, { ...frame, ...frame.result, ...frame.result.headers }]);
  all.SSE = () => stream.next().then((event) => [event.channel, event.data, { ...event, ...event.headers }]);
  return all;
}

test("no payload, event name, content type or header breaks out of its place", async (t) => {
  const hub = await startHub(t);
  const all = await listeners(t, hub, "t");
  const channel = await subscribe(await new App(t, hub).connect(), "t");
  all.Pusher = () => channel.events.next().then(([event, data]) => ["t", data, { [event]: 1 }]);
  for (const [from, publish] of Object.entries(await publishers(t, hub))) {
    for (const text of [...TEXTS, "end"]) {
      await publish(text);
      for (const [to, next] of Object.entries(all)) {
        const what = `${JSON.stringify(text)} from ${from} to ${to}`;
        const [name, data, fields] = await next().catch((error) => assert.fail(`${what}: ${error.message}`));
        assert.deepEqual([name, data], ["t", typeof data === "string" ? text : JSON.parse(text)], what);
        assert.ok(!Object.keys(fields ?? {}).some((field) => field.trim() === "forged"), what);
      }
    }
  }
});

test("no channel name does either", async (t) => {
  const hub = await startHub(t);
  const all = await listeners(t, hub, "#");
  // stomp.js undoes one escape after another, and so misreads an escaped backslash before `n`.
  for (const text of TEXTS.filter((text) => !text.includes("\\n"))) {
    const { status } = await hub.publish(text, "x");
    assert.equal(status, /\p{Cc}/u.test(text) ? 400 : 200, JSON.stringify(text));
    if (status === 400) continue;
    for (const [to, next] of Object.entries(all)) assert.deepEqual((await next()).slice(0, 2), [text, "x"], to);
  }
});
