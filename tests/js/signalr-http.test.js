// Negotiation and the rules of the transports, request by request.

import assert from "node:assert/strict";
import { test } from "node:test";

import { OPEN, TOKENS, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { openSocket } from "./support/socket.js";

const HANDSHAKE = '{"protocol":"json","version":2}\x1e';
const SUBSCRIBE = '{"type":1,"invocationId":"1","target":"Subscribe","arguments":["a"]}\x1e';
const SUBSCRIBED = '{"type":3,"invocationId":"1"}\x1e';
const EVENTS = { accept: "text/event-stream" };

async function negotiate(hub, query = "negotiateVersion=1", headers = {}) {
  return (await fetch(`${hub.http}/signalr/negotiate?${query}`, { method: "POST", headers })).json();
}

/** The requests of one negotiated connection. */
async function open(hub, query, credentials = {}) {
  const { connectionToken } = await negotiate(hub, query, credentials);
  const path = `/signalr?id=${connectionToken}`;
  const request = (method, { headers, ...options } = {}) =>
    fetch(hub.http + path, { method, headers: { ...credentials, ...headers }, ...options });
  const status = async (method, options) => (await request(method, options)).status;
  return { ws: hub.ws + path, request, status, poll: async () => (await request("GET")).text() };
}

test("negotiation answers in the version that was asked for", async (t) => {
  const hub = await startHub(t);
  const { connectionId, connectionToken, ...rest } = await negotiate(hub, "negotiateVersion=7&app=own");
  assert.deepEqual(rest, {
    negotiateVersion: 1,
    availableTransports: [
      { transport: "WebSockets", transferFormats: ["Text", "Binary"] },
      { transport: "ServerSentEvents", transferFormats: ["Text"] },
      { transport: "LongPolling", transferFormats: ["Text", "Binary"] },
    ],
  });
  assert.match(connectionToken, /^[\w-]{22}$/);
  assert.equal((await fetch(`${hub.http}/signalr?id=${connectionId}`)).status, 404);

  const old = await negotiate(hub, "");
  assert.deepEqual([old.negotiateVersion, old.connectionToken], [0, undefined]);
  assert.equal((await fetch(`${hub.http}/signalr?id=${old.connectionId}`)).status, 200);

  assert.equal((await negotiate(hub, "useStatefulReconnect=true")).useStatefulReconnect, true);
  assert.match((await negotiate(hub, "negotiateVersion=one")).error, /negotiateVersion/);
  assert.equal((await fetch(`${hub.http}/signalr/negotiate`)).status, 405);
  for (const method of ["GET", "POST", "DELETE"]) {
    assert.equal((await fetch(`${hub.http}/signalr`, { method })).status, 400);
    assert.equal((await fetch(`${hub.http}/signalr?id=unknown`, { method })).status, 404);
  }
});

test("a WebSocket connection keeps its socket", async (t) => {
  const { ws, status } = await open(await startHub(t));
  const { socket, frames, closed } = await openSocket(t, ws);
  await assert.rejects(openSocket(t, ws), /409/);
  assert.equal(await status("POST", { body: HANDSHAKE }), 405);
  assert.equal(await status("GET"), 400);
  assert.equal(await status("DELETE"), 400);

  socket.send(HANDSHAKE + SUBSCRIBE);
  assert.deepEqual(await frames.take(2), ["{}\x1e", SUBSCRIBED]);
  socket.send("nonsense\x1e");
  assert.match(await frames.next(), /^{"type":7,"error":"malformed SignalR message/);
  assert.equal((await closed).code, 1000);
  await until(async () => (await status("GET")) === 404, "the id to end");
});

test("an event stream opens with a comment, and ends its connection", async (t) => {
  const { request, status } = await open(await startHub(t));
  const response = await request("GET", { headers: EVENTS });
  assert.equal(response.headers.get("content-type"), "text/event-stream");
  assert.equal(response.headers.get("cache-control"), "no-cache, no-store");
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  assert.equal((await reader.read()).value, ":\r\n");

  assert.equal(await status("GET", { headers: EVENTS }), 409);
  assert.equal(await status("GET"), 400);
  assert.equal(await status("POST", { body: HANDSHAKE.slice(0, 9) }), 200);
  assert.equal(await status("POST", { body: HANDSHAKE.slice(9) }), 200);
  assert.equal((await reader.read()).value, "data: {}\x1e\r\n\r\n");
  await reader.cancel();
  await until(async () => (await status("POST")) === 404, "the id to end");
});

test("polls take what was queued, replace each other, and end with DELETE", async (t) => {
  const { request, status, poll } = await open(await startHub(t));
  assert.equal(await poll(), "");
  assert.equal(await status("POST", { body: HANDSHAKE }), 200);
  const answer = await request("GET");
  assert.equal(answer.headers.get("cache-control"), "no-cache, no-store");
  assert.equal(await answer.text(), "{}\x1e");

  const polls = [status("GET"), status("GET")];
  assert.equal(await Promise.race(polls), 204);
  assert.equal(await status("DELETE"), 202);
  assert.deepEqual(await Promise.all(polls), [204, 204]);
  assert.equal(await status("GET"), 404);
});

test("a poller gets the reason for a close, and then the end", async (t) => {
  const { status, poll } = await open(await startHub(t));
  await poll();
  await status("POST", { body: '{"protocol":"xml","version":1}\x1e' });
  assert.match(await poll(), /^{"error":"the protocol 'xml' is not supported/);
  assert.equal(await status("GET"), 204);
  assert.equal(await status("GET"), 404);
});

test("a poller that falls behind gets whole messages in order, and then the reason", async (t) => {
  const hub = await startHub(t);
  const { status, poll } = await open(hub);
  await poll();
  await status("POST", { body: HANDSHAKE + SUBSCRIBE });
  let text = "";
  while (!text.endsWith(SUBSCRIBED)) text += await poll();
  for (let n = 0; n < 60; n++) await hub.publish("a", `${n} `.padEnd(500_001, "x"));

  const messages = [];
  while ((text = await poll())) {
    assert.ok(text.endsWith("\x1e"));
    messages.push(...text.slice(0, -1).split("\x1e").map((message) => JSON.parse(message)));
  }
  assert.match(messages.pop().error, /slow consumer/);
  messages.forEach((message, n) => assert.equal(parseInt(message.arguments[1]), n));
});

test("an empty poll returns in time", async (t) => {
  const { request, poll } = await open(await startHub(t, `${OPEN}\n[signalr]\npoll_seconds = 1`));
  await poll();
  const response = await request("GET");
  assert.deepEqual([response.status, await response.text()], [200, ""]);
});

test("ids expire: unused, no longer polled, or not reconnected", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\ndisconnect_seconds = 2`);
  const stateful = await open(hub, "negotiateVersion=1&useStatefulReconnect=true");
  const { socket, frames } = await openSocket(t, stateful.ws);
  socket.send(HANDSHAKE);
  await frames.next();
  socket.terminate();
  const polled = await open(hub);
  await polled.poll();
  const unused = await open(hub);

  await until(async () => (await unused.status("DELETE")) === 404, "the unused id to expire");
  for (const { status } of [polled, stateful]) {
    await until(async () => (await status("POST")) === 404, "the id to expire");
  }
});

test("a clean close ends a stateful connection for good", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\ndisconnect_seconds = 3600`);
  const { ws, status } = await open(hub, "negotiateVersion=1&useStatefulReconnect=true");
  const { socket, frames } = await openSocket(t, ws);
  socket.send(HANDSHAKE);
  await frames.next();
  socket.close();
  await until(async () => (await status("POST")) === 404, "the id to end");
});

test("a client that stops pinging is closed", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\nclient_timeout_seconds = 1`);
  const { socket, frames } = await openSocket(t, `${hub.ws}/signalr`);
  socket.send(`${HANDSHAKE}{"type":6}\x1e`);
  assert.match((await frames.take(2))[1], /silent for too long","allowReconnect":true/);
});

test("WebSocket pongs, which no application sees, do not stand in for the hub's ping", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\nkeep_alive_seconds = 1`);
  const { socket, frames } = await openSocket(t, `${hub.ws}/signalr`);
  socket.send(HANDSHAKE);
  await until(() => {
    socket.ping();
    return frames.items.includes('{"type":6}\x1e');
  }, "a ping");
});

test("the token may change during a connection, and the user may not", async (t) => {
  const hub = await startHub(t, TOKENS);
  const bearer = async (claims) => ({ authorization: `Bearer ${await hub.token(claims)}` });
  const { status, poll } = await open(hub, undefined, await bearer({ sub: "ann" }));
  await poll();
  assert.equal(await status("POST", { headers: { authorization: "Bearer forged" } }), 401);
  for (const method of ["GET", "POST", "DELETE"]) {
    assert.equal(await status(method, { headers: await bearer({ sub: "bob" }) }), 403);
  }
  assert.equal(await status("POST", { body: HANDSHAKE, headers: await bearer({ sub: "ann", ttl: 99 }) }), 200);
  assert.equal(await poll(), "{}\x1e");
});

test("a poller whose token has expired hears nothing but that, and its connection ends", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\ndisconnect_seconds = 2`);
  const token = await hub.token({ subscribe: ["a"], ttl: 4 });
  const { request, status, poll } = await open(hub, undefined, { authorization: `Bearer ${token}` });
  await poll();
  await status("POST", { body: HANDSHAKE + SUBSCRIBE });
  await until(async () => (await status("GET")) === 401, "the token to expire");
  await hub.publish("a", "too late");
  assert.match((await (await request("GET")).json()).error.message, /the token has expired/);
  await until(() => /connection closed.*the token has expired/.test(hub.output()), "the connection to end");
});

test("polling connections are limited in number", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\npolling_connections = 1`);
  const [first, second] = [await open(hub), await open(hub)];
  assert.deepEqual([await first.status("GET"), await second.status("GET")], [200, 503]);
  await first.status("DELETE");
  await until(async () => (await second.status("GET")) === 200, "the place to be free");
});

test("a call over a connection's limit fails alone", async (t) => {
  // With one thread, no call can finish while a frame is being read.
  const hub = await startHub(t, `[server]\nthreads = 1\n${OPEN}\n[rpc]\ncalls_per_connection = 1`);
  const { socket, frames } = await openSocket(t, `${hub.ws}/signalr`);
  const call = '{"type":1,"invocationId":"1","target":"Call","arguments":["hub.Echo"]}\x1e';
  socket.send(`{"protocol":"json","version":1}\x1e${call}${call}`);
  const [, first, second] = await frames.take(3);
  assert.match(first, /"result"/);
  assert.match(second, /at most 1 calls in flight/);
});
