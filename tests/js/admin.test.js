// The admin API, against each protocol's own client.

import assert from "node:assert/strict";
import { once } from "node:events";
import { get } from "node:http";
import { test } from "node:test";

import { HubConnectionBuilder, LogLevel } from "@microsoft/signalr";
import pusherJs from "pusher-js";

import { mint } from "./support/access.js";
import { OPENAPI, OPERATIONS, adminToken, administer } from "./support/admin.js";
import { freePort } from "./support/brokers.js";
import { PROTOCOLS, connect } from "./support/clients.js";
import { startCluster } from "./support/cluster.js";
import { OPEN, TOKENS, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { OPEN_QUOTES, openSgc } from "./support/sgc.js";
import { openSocket } from "./support/socket.js";

const ADMIN_OPERATIONS = OPERATIONS.filter(({ tags }) => tags.includes("admin"));

/** An RPC endpoint and a bridge whose servers are away. */
async function broken() {
  const url = `127.0.0.1:${await freePort()}`;
  return `${OPEN}
[[rpc.endpoints]]
prefix = "app"
url = "http://${url}"

[[bridges]]
name = "plant"
kind = "stomp"
url = "ws://${url}"
subscribe = ["/topic/a"]
`;
}

async function start(t, config = OPEN, claims = {}) {
  const hub = await startHub(t, config);
  const ask = administer(hub, adminToken(claims));
  const find = async (query = "") => (await ask("GET", `admin/connections?${query}`)).items;
  const only = async (query) => `admin/connections/${(await until(async () => (await find(query))[0], "a connection")).id}`;
  return { hub, ask, find, only };
}

test("the document is served, and each of its admin routes needs an admin", async (t) => {
  for (const [config, anonymous] of [[TOKENS, 401], [OPEN, 403]]) {
    const hub = await startHub(t, config);
    assert.deepEqual(await (await fetch(`${hub.http}/api/openapi.json`)).json(), OPENAPI);
    const ordinary = adminToken({ admin: false, subscribe: ["#"], publish: ["#"] });
    for (const { method, path } of ADMIN_OPERATIONS) {
      for (const [token, status] of [[null, anonymous], ["wrong", 401], [ordinary, 403]]) {
        const { error } = await administer(hub, token)(method, path.slice("/api/".length).replace(/[{}]/g, ""));
        assert.equal(error.code, status, `${method} ${path}`);
      }
    }
  }
});

test("with no configuration only the hub's own page, and programs, may administer", async (t) => {
  const hub = await startHub(t, null);
  const status = async (headers) => (await once(get(`${hub.http}/api/admin/nodes`, { headers, agent: false }), "response"))[0].resume().statusCode;
  for (const headers of [{}, { origin: hub.http, "sec-fetch-site": "same-origin" }]) assert.equal(await status(headers), 200);
  const rebound = `rebound.example:${hub.port}`;
  for (const headers of [{ origin: "https://other.example" }, { origin: "null" }, { "sec-fetch-site": "same-site" }, { host: rebound, origin: `http://${rebound}` }]) {
    assert.equal(await status(headers), 403, JSON.stringify(headers));
  }
  for (const { method, path } of ADMIN_OPERATIONS) {
    const response = await fetch(hub.http + path.replace(/[{}]/g, ""), { method, headers: { origin: "http://localhost:3000" } });
    assert.equal(response.status, 403, `${method} ${path}`);
  }
});

test("every protocol's client is listed, unsubscribed and disconnected", async (t) => {
  const { hub, ask, find, only } = await start(t);
  for (const protocol of PROTOCOLS) {
    const client = await connect(t, hub, protocol);
    for (const channel of ["a.1", "marker"]) await client.subscribe(channel);
    const path = await only(`protocol=${protocol}`);
    assert.deepEqual((await find("channel=a.1")).map((it) => [it.protocol, it.subscriptions]), [[protocol, ["a.1", "marker"]]]);

    assert.deepEqual((await ask("POST", `${path}/unsubscribe`, { channel: "a.1" })).subscriptions, ["marker"]);
    assert.match((await ask("POST", `${path}/unsubscribe`, { channel: "a.1" })).error.message, /no subscription to "a.1"/);
    for (const channel of ["a.1", "marker"]) await hub.publish(channel, "x");
    assert.equal((await client.messages.next()).channel, "marker", protocol);

    const { id } = await ask("DELETE", path);
    if (protocol !== "pusher") assert.match(await client.ended, /the application ended the connection/, protocol);
    const close = await until(async () => (await ask("GET", "admin/closes")).items.find((it) => it.id === id), "the close");
    assert.deepEqual([close.closedBy, close.reason], ["hub", "the application ended the connection"]);
    assert.equal((await ask("GET", path)).error.code, 404);
  }
  await until(() => hub.output().match(/an administrator asked to end a connection/g)?.length === PROTOCOLS.length, "the audit lines");
});

test("an admin's subscription reaches the client in its protocol's way", async (t) => {
  const { hub, ask, only } = await start(t);
  const subscribe = async (protocol, channel) => ask("POST", `${await only(`protocol=${protocol}`)}/subscribe`, { channel });

  const sgc = await openSgc(t, hub);
  await subscribe("sgc", "news.*");
  assert.deepEqual(await sgc.result(), { method: "sgc@subscribe", channel: "news.*" });
  const others = [await connect(t, hub, "mqtt"), await connect(t, hub, "signalr")];
  for (const client of others) await client.subscribe("ready");
  // The second time changes nothing, and brings no second copy.
  for (const protocol of ["mqtt", "signalr", "mqtt"]) assert.deepEqual((await subscribe(protocol, "news.*")).subscriptions, ["news.*", "ready"]);
  assert.match((await subscribe("mqtt", "a+b")).error.message, /wildcard|MQTT/);

  const pusher = new (pusherJs.Pusher ?? pusherJs)("app-key", { wsHost: "127.0.0.1", wsPort: hub.port, forceTLS: false, enabledTransports: ["ws"], cluster: "" });
  t.after(() => pusher.disconnect());
  const events = new Inbox();
  pusher.bind("message", events.push);
  await subscribe("pusher", "news.today");
  assert.match((await subscribe("pusher", "news.*")).error.message, /no wildcards/);
  assert.match((await subscribe("pusher", "presence-room")).error.message, /must join/);

  const stream = (await fetch(`${hub.http}/api/subscribe?channel=quiet`)).body.pipeThrough(new TextDecoderStream()).getReader();
  await subscribe("sse", "news.today");
  await connect(t, hub, "stomp");
  assert.match((await subscribe("stomp", "news.today")).error.message, /STOMP client must subscribe itself/);

  for (const text of ["one", "two"]) await hub.publish("news.today", text);
  assert.equal((await sgc.result()).message, "one");
  for (const { messages } of others) assert.deepEqual((await messages.take(2)).map(({ data }) => data), ["one", "two"]);
  assert.equal(await events.next(), "one");
  await until(async () => (await stream.read()).value.includes('"data":"one"'), "the event");
  await stream.cancel();
});

test("a client is told of an unsubscription where its protocol has a way", async (t) => {
  const { hub, ask, only } = await start(t);
  const unsubscribe = async (protocol) => ask("POST", `${await only(`protocol=${protocol}&channel=a`)}/unsubscribe`, { channel: "a" });
  const sgc = await openSgc(t, hub);
  await sgc.subscribe("a");
  await unsubscribe("sgc");
  assert.deepEqual(await sgc.result(), { method: "sgc@unsubscribe", channel: "a" });

  const signalr = new HubConnectionBuilder().withUrl(`${hub.http}/signalr`).configureLogging(LogLevel.None).build();
  t.after(() => signalr.stop());
  await signalr.start();
  const completed = new Promise((complete, error) => signalr.stream("Stream", "a").subscribe({ next: error, complete, error }));
  await unsubscribe("signalr");
  await completed;

  const pusher = await openSocket(t, `${hub.ws}/app/app-key?protocol=7`);
  pusher.socket.send(JSON.stringify({ event: "pusher:subscribe", data: { channel: "a" } }));
  await unsubscribe("pusher");
  assert.equal(JSON.parse((await pusher.frames.take(4))[3]).event, "pusher:subscription_error");
  await ask("DELETE", `${await only("protocol=pusher")}?reconnect=true`);
  assert.equal((await pusher.closed).code, 4100);
});

test("a subscription needs the client's grant or the admin's, and a finished handshake", async (t) => {
  const { hub, ask, only } = await start(t, TOKENS, { subscribe: ["rooms.#", "private-a", "$SYS.#"] });
  await openSgc(t, hub, { token: await hub.token({ subscribe: ["own.#", "$SYS.own"] }) });
  const path = `${await only()}/subscribe`;
  for (const channel of ["own.#", "rooms.1", "private-a", "$SYS.own"]) assert.ok((await ask("POST", path, { channel })).subscriptions.includes(channel));
  for (const channel of ["other", "private-b", "rooms.#", "$SYS.other"]) assert.equal((await ask("POST", path, { channel })).error.code, 403);
  for (const body of [{}, { channel: "" }, { channel: "a.#.b" }, { channel: "a", qos: 1 }]) assert.equal((await ask("POST", path, body)).error.code, 400);

  await openSocket(t, `${hub.ws}/mqtt`, "mqtt");
  assert.match((await ask("POST", `${await only("protocol=mqtt")}/subscribe`, { channel: "rooms.1" })).error.message, /handshake/);
});

test("connections are paged and searched, and one that does not read still answers", async (t) => {
  const { hub, ask, find } = await start(t);
  await Promise.all(Array.from({ length: 24 }, () => openSgc(t, hub)));
  // Its subject is known only after the protocol's own login.
  await connect(t, hub, "mqtt", { token: await hub.token({ sub: "ann" }) });
  const stalled = await openSgc(t, hub, { token: await hub.token({ sub: "slow", subscribe: ["big"] }) });
  await stalled.subscribe("big");

  const ids = [];
  for (let page = {}; page.next !== null; ids.push(...page.items.map(({ id }) => id))) {
    page = await ask("GET", `admin/connections?limit=13${page.next ? `&after=${page.next}` : ""}`);
    assert.equal(page.items.length, 13);
  }
  assert.deepEqual(ids, [...new Set(ids)].sort());
  assert.equal(ids.length, 26);
  assert.deepEqual((await find("subject=ann&address=127.0.0.1")).map((it) => it.protocol), ["mqtt"]);
  for (const query of ["subject=an", "address=192.0.2.1", "subject=ann&protocol=sgc"]) assert.deepEqual(await find(query), []);
  for (const query of ["limit=0", "limit=1001", "after=x", "address=x", "order=x", `order=backlog&after=${ids[0]}`]) {
    assert.equal((await ask("GET", `admin/connections?${query}`)).error.code, 400, query);
  }

  stalled.socket.pause();
  const node = await until(async () => {
    await hub.publish("big", "x".repeat(500_000));
    const [[worst], { items }] = [await find("order=backlog&limit=1"), await ask("GET", "admin/nodes")];
    return worst.subject === "slow" && worst.isBlocked && worst.backlogBytes > 1_000_000 && items[0].backlogBytes > 0 && items[0];
  }, "a backlog");
  assert.deepEqual([node.connections.sgc, node.connections.mqtt], [25, 1]);
});

test("channels are listed for their subscribers, retained values and history", async (t) => {
  const { hub, ask } = await start(t, `${OPEN_QUOTES}\n[[channels]]\nmatch = "log.#"\nhistory = 5`);
  for (const channel of ["Room.1", "Room.1", "room.*.#"]) await (await openSgc(t, hub)).subscribe(channel);
  await hub.publish("room.2", "x", { retain: true });
  for (const text of ["a", "b"]) await hub.publish("log.room", text);
  const first = await ask("GET", "admin/channels?search=rOOm&limit=2");
  const second = await ask("GET", `admin/channels?search=rOOm&limit=2&after=${first.next}`);
  assert.equal(second.next, null);
  assert.deepEqual([...first.items, ...second.items].map((it) => [it.name, it.isWildcard, it.subscribers, it.retained, it.history]), [
    ["Room.1", false, 2, 0, 0],
    ["log.room", false, 0, 0, 2],
    ["room.*.#", true, 1, 0, 0],
    ["room.2", false, 0, 1, 0],
  ]);

  const anyone = administer(hub, null);
  await anyone("POST", "datasets/quotes/rows", [{ id: 2 }, { id: 1, price: "1.50" }]);
  assert.deepEqual((await ask("GET", "admin/tables")).items, (await anyone("GET", "datasets")).datasets);
  const { rows } = await anyone("GET", "datasets/quotes/rows");
  assert.deepEqual(await ask("GET", "admin/tables/quotes/rows?limit=1"), { count: 2, rows: rows.slice(0, 1) });
  assert.equal((await ask("GET", "admin/tables/none/rows")).error.code, 404);
  assert.equal((await anyone("GET", "history?channel=log.room")).messages.length, 2);
  assert.deepEqual((await anyone("POST", "call", { method: "hub.Echo", params: [1] })).result.params, [1]);
});

test("a crowd that leaves does not hide a close by the hub", async (t) => {
  const { hub, ask } = await start(t);
  const rude = await openSocket(t, `${hub.ws}/stomp`);
  rude.socket.send("SEND\n\n\0");
  await rude.closed;
  await Promise.all(Array.from({ length: 110 }, async () => (await openSgc(t, hub)).socket.close()));
  await until(async () => (await ask("GET", "admin/nodes")).items[0].connections.sgc === 0, "the crowd to leave");
  const { items } = await ask("GET", "admin/closes");
  assert.equal(items.length, 101);
  assert.deepEqual(items.filter((it) => it.closedBy === "hub").map((it) => it.reason), ["the first frame must be CONNECT or STOMP"]);
});

test("a batch is published in order, or not at all", async (t) => {
  const hub = await startHub(t);
  const publish = (messages) => administer(hub, null)("POST", "publish/batch", { messages });
  const client = await connect(t, hub, "mqtt");
  await client.subscribe("a.#");
  const good = { channel: "a.0", data: "refused with the rest" };
  assert.match((await publish([good, { channel: "private-a", data: 1 }])).error.message, /^messages\[1\]: not allowed to publish/);
  assert.match((await publish([good, { channel: "a.*", data: 1 }])).error.message, /^messages\[1\]: /);
  assert.equal((await publish(Array(1001).fill(good))).error.code, 413);
  assert.deepEqual(await publish([]), { published: 0 });

  const messages = [1, 2, 1].map((name, index) => ({ channel: `a.${name}`, data: { index } }));
  assert.deepEqual(await publish(messages), { published: 3 });
  assert.deepEqual(await client.messages.take(3), messages);
});

test("revoking ends a subject's connections and its old tokens", async (t) => {
  const { hub, ask } = await start(t);
  const token = await hub.token({ sub: "ann/1", publish: ["#"] });
  const client = await openSgc(t, hub, { token });
  const revocation = await ask("POST", "admin/revocations", { subject: "ann/1" });
  await client.closed;
  assert.equal((await hub.publish("a", 1, { token })).status, 401);
  assert.equal((await hub.publish("a", 1, { token: await hub.token({ sub: "ann/1", publish: ["#"] }) })).status, 200);
  assert.deepEqual((await ask("GET", "admin/revocations")).items, [revocation]);
  assert.deepEqual((await ask("GET", "admin/revocations?after=b")).items, []);
  assert.equal((await ask("POST", "admin/revocations", { subject: "" })).error.code, 400);
});

test("a token whose `iat` is yet to come does not outlast a revocation", async (t) => {
  const { hub, ask } = await start(t);
  const inMilliseconds = mint({ sub: "ann", iat: Date.now(), publish: ["#"] });
  const tokens = [inMilliseconds, mint({ sub: "ann", iat: Date.now() / 1000 + 9 })];
  const clients = await Promise.all(tokens.map((token) => openSgc(t, hub, { token })));
  await ask("POST", "admin/revocations", { subject: "ann" });
  for (const { closed } of clients) assert.match((await closed).reason, /revoked/);
  assert.equal((await hub.publish("a", 1, { token: inMilliseconds })).status, 401);
});

test("the console is given the key of a Pusher app that works", async (t) => {
  const app = (key, more) => `[[pusher.apps]]\nid = "${key}"\nkey = "${key}"\nsecret = "s"\n${more}\n`;
  const { ask } = await start(t, TOKENS + app("off", 'prefix = "a"\nenabled = false') + app("apart", 'prefix = "b"') + app("plain", ""));
  assert.equal((await ask("GET", "admin/hub")).pusherKey, "plain");
});

test("a path that is not UTF-8 gets an error of the usual shape", async (t) => {
  const { ask } = await start(t);
  assert.equal((await ask("GET", "admin/connections/%ff")).error.message, "the path is not UTF-8");
});

test("feeds, bridges and breakers show their state and last error", async (t) => {
  const { ask } = await start(t, `${await broken()}\n[[feeds]]\nname = "play"\nkind = "demo"`, { call: ["#"] });
  assert.equal((await ask("GET", "admin/hub")).demoFeed, "play");
  assert.deepEqual((await ask("GET", "admin/feeds")).items.map((it) => [it.name, it.kind, it.lastError]), [["play", "demo", null]]);
  const { reason } = await until(async () => (await ask("GET", "admin/bridges")).items[0].lastError, "the bridge to fail");
  assert.match(reason, /refused/i);
  await ask("POST", "call", { method: "app.Ping" });
  assert.equal((await ask("GET", "breakers")).find(({ key }) => key === "rpc.app").lastError.reason, "no connection could be made");
});

test("in a cluster, any node answers and acts for all, and names one that is silent", async (t) => {
  const [near, far] = (await startCluster(t, { config: await broken() })).hubs;
  const [ask, askFar] = [administer(near), administer(far)];
  const whole = (path, ask) => until(async () => {
    const list = await ask("GET", path);
    return list.unanswered.length === 0 && list.items.length === 2 && list.items;
  }, path);
  const [local, remote] = [await openSgc(t, near), await connect(t, far, "mqtt")];
  for (const client of [local, remote]) await client.subscribe("both");
  const nodes = await whole("admin/nodes", ask);
  const { id, node } = (await whole("admin/connections", ask)).find(({ protocol }) => protocol === "mqtt");
  assert.equal(node, nodes.find(({ connections }) => connections.mqtt === 1).node);
  assert.deepEqual((await ask("GET", "admin/channels?search=both")).items.map((it) => it.subscribers), [2]);

  const path = `admin/connections/${id}`;
  await ask("POST", `${path}/subscribe`, { channel: "given" });
  await near.publish("given", "hello");
  assert.deepEqual(await remote.messages.next(), { channel: "given", data: "hello" });
  assert.equal((await ask("POST", `${path}/subscribe`, { channel: "private-a" })).error.code, 403);
  assert.deepEqual((await ask("POST", `${path}/unsubscribe`, { channel: "given" })).subscriptions, ["both"]);
  await whole("admin/nodes", askFar);
  for (const [action, state] of [["open", "held-open"], ["reset", "closed"]]) {
    await ask("POST", `breakers/rpc.app/${action}`);
    assert.deepEqual((await askFar("GET", "breakers")).filter(({ key }) => key === "rpc.app").map((it) => it.state), [state, state]);
  }
  await ask("DELETE", path);
  await remote.ended;
  assert.equal((await ask("GET", path)).error.code, 404);
  assert.deepEqual((await ask("GET", "admin/closes")).items.map((it) => [it.id, it.node]), [[id, node]]);

  // Cut off from NATS, this node cannot learn that the other has gone.
  near.cut();
  await until(async () => (await ask("GET", "admin/nodes")).unanswered.includes(node), "the other node to fall silent");
  assert.equal((await ask("DELETE", `${path}?reconnect=true`)).error.code, 503);
  await until(() => near.output().match(/asked to end a connection/g).length === 2, "the deed whose outcome is in doubt");
});
