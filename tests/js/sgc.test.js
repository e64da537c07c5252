import assert from "node:assert/strict";
import { test } from "node:test";

import { connect } from "./support/clients.js";
import { OPEN, startHub, TOKENS } from "./support/hub.js";
import { Inbox } from "./support/inbox.js";
import { openSgc } from "./support/sgc.js";

const event = (channel, message, more) => ({ method: "sgc@event", channel, message, ...more });
const publish = (client, channel, message, more) => client.ask("sgc@publish", { channel, message, qos: "qosLevel1", ...more });

test("the vendor's subprotocols are echoed, and its other protocols refused", async (t) => {
  const hub = await startHub(t);
  for (const subprotocol of ["esegece.com", "chat.esegece.com", "dataset.esegece.com", "x.dataset.esegece.com"]) {
    const { socket, session } = await openSgc(t, hub, { subprotocol });
    assert.equal(socket.protocol, subprotocol);
    assert.match(session, /^[0-9a-f]{16}$/);
  }
  await assert.rejects(openSgc(t, hub, { subprotocol: "broker.esegece.com" }), /400/);
});

test("QoS 2, transactions and broken frames keep one connection's order", async (t) => {
  const hub = await startHub(t);
  const [sender, listener] = [await openSgc(t, hub), await openSgc(t, hub)];
  await listener.subscribe("news*");

  const held = await publish(sender, "news.uk", "held", { qos: "qosLevel2" });
  assert.deepEqual([held.result.method, held.id], ["sgc@pubrec", "9f"]);
  sender.socket.send('{"jsonrpc":"2.0", "method":"sgc@publish", "params":{"channel":"news", "message":"a "b""}}');
  assert.equal((await sender.next()).error.code, -32700);
  for (const [end, message] of [["rollback", "dropped"], ["commit", { kept: true }]]) {
    sender.send("sgc@transaction", { channel: "", message: "" });
    sender.send("sgc@publish", { channel: "newsroom", message }, "a");
    sender.send(`sgc@${end}`, { channel: "", message: "" });
  }
  const released = await sender.ask("sgc@pubrel", { channel: "", message: "", qos: "qosLevel2" });
  assert.deepEqual(released, { jsonrpc: "2.0", result: { method: "sgc@acknowledgment", id: "9f" }, id: "9f" });

  assert.deepEqual(await listener.result(), event("newsroom", { kept: true }, { contentType: "application/json" }));
  assert.deepEqual(await listener.result(), event("news.uk", "held"));
});

test("queue levels keep nothing, the last message, or all until they are cleared", async (t) => {
  const hub = await startHub(t);
  const sender = await openSgc(t, hub);
  const later = async (channel) => {
    const client = await openSgc(t, hub);
    await client.subscribe(channel);
    await publish(sender, channel, "live");
    const heard = [];
    while (heard.at(-1) !== "live") heard.push((await client.result()).message);
    return heard.slice(0, -1);
  };
  for (const [level, kept] of [[], ["3"], ["1", "2", "3"]].entries()) {
    const [channel, queue] = [`level${level}`, `queueLevel${level}`];
    for (const message of ["1", "2", "3"]) await publish(sender, channel, message, { queue });
    assert.deepEqual(await later(channel), kept);
    await publish(sender, channel, "", { queue });
    assert.deepEqual(await later(channel), []);
  }
});

test("a broadcast to everyone needs a grant to send, and none to hear", async (t) => {
  const hub = await startHub(t, TOKENS);
  const open = async (grant, subprotocol) => openSgc(t, hub, { token: await hub.token(grant), subprotocol });
  const everything = await open({ publish: ["#"], subscribe: ["#"] });
  const narrow = await open({ publish: ["news.#"] }, "dataset.esegece.com");
  await everything.subscribe("#");

  narrow.send("sgc@broadcast", { channel: "", message: "forged" });
  assert.match((await narrow.next()).error.message, /not allowed to publish to "sgc@broadcast"/);
  everything.send("sgc@broadcast", { channel: "", message: "to all" });
  everything.send("sgc@broadcast", { channel: "news", message: "to some" });
  for (const client of [narrow, everything]) assert.deepEqual(await client.result(), { method: "sgc@message", message: "to all" });
  assert.deepEqual(await everything.result(), event("news", "to some"));
  assert.equal((await narrow.ask("sgc@session")).result.method, "sgc@session");
});

test("sgc@message reaches the server application, in any protocol", async (t) => {
  const hub = await startHub(t);
  const [client, application] = [await openSgc(t, hub), await connect(t, hub, "mqtt")];
  await application.subscribe("sgc@message");
  assert.equal((await client.ask("sgc@message", { message: "hi", qos: "qosLevel1" })).result.method, "sgc@acknowledgment");
  assert.deepEqual(await application.messages.next(), { channel: "sgc@message", data: "hi" });
});

test("a mask passes no guard, in either direction", async (t) => {
  const hub = await startHub(t);
  const token = await hub.token({ subscribe: ["private-a", "prices"], publish: ["private-a", "prices"] });
  const [insider, outsider] = [await openSgc(t, hub, { token }), await openSgc(t, hub)];
  await insider.subscribe("private-a");
  await insider.subscribe("prices");
  await publish(outsider, "pri*", "masked");
  assert.deepEqual(await insider.result(), event("prices", "masked"));
  assert.equal((await insider.ask("sgc@session")).result.method, "sgc@session");

  await outsider.subscribe("pri*");
  for (const channel of ["private-a", "prices"]) insider.send("sgc@publish", { channel, message: "x" });
  assert.deepEqual(await outsider.result(), event("prices", "x"));
});

test("a login may be in the URL, a ticket or a header, and stays out of the log", async (t) => {
  const hub = await startHub(t, TOKENS);
  const token = await hub.token({ sub: "ann", call: ["#"] });
  const buy = (password) => fetch(`${hub.http}/sgc/req/auth/session/ann/${password}`);
  const ticket = await (await buy(token)).text();
  for (const login of [
    { path: `/sgc/auth/url/ann/${token}` },
    { path: `//sgc/auth/url/ann/${token}` },
    { path: `/sgc/auth/session/${ticket}` },
    { headers: { authorization: `Bearer ${token}` } },
    { headers: { authorization: `Basic ${btoa(`ann:${token}`)}` } },
  ]) {
    const client = await openSgc(t, hub, login);
    assert.deepEqual(await client.ask("hub.Echo", "hi", "call-1"), {
      jsonrpc: "2.0",
      result: { caller: "ann", params: "hi" },
      id: "call-1",
    });
  }
  for (const path of ["/", "/sgc/auth/url/ann/wr/ong", `/sgc/auth/session/${ticket}`]) {
    await assert.rejects(openSgc(t, hub, { path }), /401/);
  }
  assert.equal((await buy("wr/ong")).status, 401);
  for (const secret of [token, ticket, "wr/ong"]) assert.ok(!hub.output().includes(secret));
});

test("without WebSocket, events come by SSE and frames go by POST", async (t) => {
  const hub = await startHub(t, OPEN);
  const response = await fetch(hub.http, { headers: { accept: "text/event-stream" } });
  const events = new Inbox();
  void (async () => {
    for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
      for (const [, data] of text.matchAll(/^data: (.*)$/gm)) events.push(data);
    }
  })().catch(() => {}); // The hub ends with the test.
  const [id] = await events.take(2);
  const post = (id, method) =>
    fetch(`${hub.http}/sgc/xhr/${id}`, { method: "POST", body: JSON.stringify({ method, params: { channel: "a", message: "hi" } }) });
  await post(id, "sgc@subscribe");
  await post(id, "sgc@publish");
  assert.deepEqual(JSON.parse((await events.take(2))[1]).result, event("a", "hi"));
  assert.equal((await post("0".repeat(32), "sgc@publish")).status, 404);
});

test("hearing broadcasts takes none of a client's subscriptions", async (t) => {
  const client = await openSgc(t, await startHub(t, `${OPEN}\n[limits]\nsubscriptions = 1`));
  await client.subscribe("a");
  assert.match((await client.ask("sgc@subscribe", { channel: "b" })).error.message, /at most 1 subscriptions/);
});
