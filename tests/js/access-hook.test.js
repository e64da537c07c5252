// An application that decides, over HTTP, who connects and who subscribes. The table in
// access-matrix.test.js takes its refusals through every way to listen.

import assert from "node:assert/strict";
import { test } from "node:test";

import { WITH_TOKENS, mint, outcome, serveJson } from "./support/access.js";
import { administer } from "./support/admin.js";
import { PROTOCOLS, connect } from "./support/clients.js";
import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import * as mqtt from "./support/mqtt.js";
import { QUOTES, openDataset, openSgc, rest } from "./support/sgc.js";
import * as signalr from "./support/signalr.js";
import { openSocket } from "./support/socket.js";
import * as stomp from "./support/stomp.js";

async function startHooked(t, action, answer, { base = OPEN, more = "" } = {}) {
  const app = await serveJson(t, answer);
  return { app, hub: await startHub(t, `${base}\n[auth.hook]\n${action}_url = "${app.url}"\ntimeout_seconds = ${more || 60}\ntoken = "ours"`) };
}

test("the application admits by its own credentials, and gives the subject and the grant", async (t) => {
  const base = '[auth.authenticated]\npublish = ["users.{sub}"]';
  const { app, hub } = await startHooked(t, "connect", ({ secret, headers }) => {
    const sub = secret?.match(/^key-of-(.*)/)?.[1] ?? headers?.cookie?.match(/session=(\w+)/)?.[1];
    return sub ? { allow: true, sub, subscribe: ["news"] } : { allow: false, reason: "sign\r\n in" };
  }, { base });
  for (const protocol of WITH_TOKENS) {
    const client = await connect(t, hub, protocol, { token: "key-of-ann" });
    await client.subscribe("news");
    await client.publish("users.ann", "x");
    await assert.rejects(client.publish("users.bob", "x"), /not (allowed|authorized)/i);
    await assert.rejects(connect(t, hub, protocol, { token: "a-guess" }));
    await assert.rejects(connect(t, hub, protocol));
  }
  assert.equal(await outcome(hub, "a-guess"), "401 wrong credentials: sign in");
  assert.equal(await outcome(hub), "403 not allowed to connect: sign in");

  await (await openSgc(t, hub, { path: "/sgc?room=7", headers: { cookie: "session=bob" } })).subscribe("news");
  const { headers, ...question } = app.questions.at(-1);
  assert.equal(headers.cookie, "session=bob");
  const request = { protocol: "http", address: "127.0.0.1", path: "/sgc", query: { room: "7" }, authorization: "Bearer ours" };
  assert.deepEqual(question, { action: "connect", sub: null, user: null, secret: null, ...request });
  assert.ok(!hub.output().includes("key-of-ann"));
});

test("the application hears of a token only once the hub has verified it, and can end it early", async (t) => {
  const { app, hub } = await startHooked(t, "connect", ({ sub }) => ({ allow: sub !== "eve", sub: "root", exp: Date.now() / 1000 + 3 }));
  assert.match(await outcome(hub, `${mint({})}x`), /^401/);
  assert.equal(await outcome(hub, mint({ sub: "eve", admin: true, publish: ["a"] })), "200");
  assert.equal(app.questions.length, 0);
  assert.match(await outcome(hub, mint({ sub: "eve", publish: ["a"] })), /^403/);
  const token = mint({ sub: "ann", publish: ["{sub}"] });
  assert.deepEqual([await outcome(hub, token, "ann"), (await outcome(hub, token, "root")).slice(0, 3)], ["200", "403"]);
  const client = await openSgc(t, hub, { path: `/sgc?access_token=${token}` });
  assert.ok(!JSON.stringify(app.questions).includes(token));
  assert.match((await client.closed).reason, /expired/);
});

test("the application does not hear of a revoked token, and may name one that has no subject", async (t) => {
  const { app, hub } = await startHooked(t, "connect", () => ({ allow: true, sub: "named" }));
  const token = mint({ sub: "ann" });
  await administer(hub)("POST", "admin/revocations", { subject: "ann" });
  assert.match(await outcome(hub, token), /^401.*revoked/);
  assert.equal(await outcome(hub, mint({ sub: undefined, publish: ["{sub}"] }), "named"), "200");
  assert.deepEqual(app.questions.map(({ sub }) => sub), [null]);
});

test("Pusher's clients are told whether to come again", async (t) => {
  const { app, hub } = await startHooked(t, "connect", () => ({ allow: true }));
  await (await connect(t, hub, "pusher")).subscribe("news");
  for (const [status, code] of [[403, 4009], [500, 4100]]) {
    app.answer = (_, response) => void response.writeHead(status).end();
    assert.equal((await (await openSocket(t, `${hub.ws}/app/app-key?protocol=7`)).closed).code, code);
  }
});

test("anything but a clear yes refuses", async (t) => {
  const faults = [
    (_, response) => void response.writeHead(500).end('{"allow":true}'),
    (_, response) => void response.writeHead(307, { location: "/" }).end(),
    (_, response) => void response.writeHead(204).end(),
    (_, response) => void response.destroy(),
    () => ({}),
    () => ({ allow: "true" }),
    () => [true, null, null, null, null, null, null],
    () => ({ allow: true, subscribe: ["#.a"] }),
    () => ({ allow: true, padding: "x".repeat(1 << 16) }),
    () => {},
  ];
  await Promise.all(["connect", "subscribe"].map(async (action) => {
    const { app, hub } = await startHooked(t, action, null, { more: 1 });
    for (const fault of faults) {
      app.answer = fault;
      assert.equal((await fetch(`${hub.http}/api/subscribe?channel=a`)).status, 503, `${action}: ${fault}`);
    }
    await Promise.all(PROTOCOLS.filter((protocol) => action === "subscribe" || protocol !== "pusher").map((protocol) =>
      assert.rejects(async () => (await connect(t, hub, protocol)).subscribe("a")),
    ));
    assert.match(hub.output(), /auth\.hook has failed/);
  }));
});

test("what follows an undecided subscription waits its turn, while others go on", async (t) => {
  const held = new Inbox();
  const { hub } = await startHooked(t, "subscribe", ({ channel }) =>
    channel.startsWith("slow") ? new Promise((resolve) => held.push(() => resolve({ allow: true }))) : { allow: true },
  );
  const clients = await Promise.all(["sgc", "dataset", "mqtt", "signalr"].map((protocol) => connect(t, hub, protocol)));
  await Promise.all(clients.map((client) => client.subscribe("quick")));
  const done = clients.flatMap((client, n) => [0, 1].flatMap((m) => [client.subscribe(`slow.${n}.${m}`), client.publish(`slow.${n}.${m}`, "own")]));
  const { socket, frames } = await openSocket(t, `${hub.ws}/stomp`);
  const pair = (m) => `SUBSCRIBE\nid:${m}\ndestination:/topic/slow.s.${m}\n\n\0SEND\ndestination:/topic/slow.s.${m}\n\nown ${m}\0`;
  socket.send(`CONNECT\naccept-version:1.2\n\n\0${pair(0)}${pair(1)}`);

  for (const round of ["first", "second"]) {
    const releases = await held.take(clients.length + 1);
    await hub.publish("quick", round);
    for (const { messages } of clients) {
      const expected = round === "first" ? ["first"] : ["own", "second"];
      assert.deepEqual((await messages.take(expected.length)).map(({ data }) => data).sort(), expected);
    }
    releases.forEach((release) => release());
  }
  await Promise.all(done);
  for (const [n, { messages }] of clients.entries()) assert.deepEqual(await messages.next(), { channel: `slow.${n}.1`, data: "own" });
  assert.deepEqual((await frames.take(3)).slice(1).map((frame) => frame.match(/own \d/)[0]), ["own 0", "own 1"]);
});

test("the application is asked once, about the source's spelling, and only about what the grant allows", async (t) => {
  const base = `${OPEN}${QUOTES}[[feeds]]\nname = "market"\nkind = "demo"`;
  const { app, hub } = await startHooked(t, "subscribe", ({ channel }) => ({ allow: channel !== "no" }), { base });
  const asked = () => app.questions.splice(0).map(({ channel, wildcard }) => (wildcard ? `wildcard ${channel}` : channel)).sort();
  const client = await mqtt.connect(t, hub);
  const error = await client.subscribeAsync(["yes", "no", "private-a", "a/+", "$share/g/b/#"]).catch((error) => error);
  assert.deepEqual(error.packet.granted, [0, 0x87, 0x87, 0, 0]);
  assert.deepEqual(asked(), ["no", "wildcard a.*", "wildcard b.#", "yes"]);

  for (const symbol of ["BTCUSDT", "btcusdt"]) await (await openSgc(t, hub)).subscribe(`market.trades.${symbol}`);
  assert.equal(new Set(asked()).size, 1);

  const table = await openDataset(t, hub, "quotes");
  await rest(hub, "POST", { id: 1, name: "a" });
  assert.equal((await table.result()).dataset.name, "a");
  assert.deepEqual(asked(), ["dataset.quotes"]);

  for (const variant of signalr.VARIANTS) {
    const { connection, messages } = await signalr.connect(t, hub, variant);
    await assert.rejects(connection.invoke("Subscribe", "no"), /application has refused/);
    await Promise.all([connection.invoke("Subscribe", "yes"), connection.invoke("Publish", "yes", "own")]);
    assert.equal((await messages.next()).data, "own");
  }
});

test("what was queued for a subscription that is now refused is not delivered, and an outage loses nothing", async (t) => {
  const { app, hub } = await startHooked(t, "subscribe", () => ({ allow: true }));
  const lasting = { clientId: "c", clean: false, properties: { sessionExpiryInterval: 600 } };
  const first = await mqtt.connect(t, hub, lasting);
  await first.subscribeAsync(["lost", "kept"], { qos: 1 });
  await first.endAsync();
  const durable = { id: "d", "activemq.subscriptionName": "d" };
  const earlier = await stomp.connect(t, hub);
  await stomp.subscribe(earlier, "/topic/lost", durable);
  await earlier.deactivate();
  for (const channel of ["lost", "kept"]) await hub.publish(channel, channel);

  app.answer = (_, response) => void response.writeHead(500).end();
  await assert.rejects(mqtt.connect(t, hub, lasting), /Server unavailable/);
  app.answer = ({ channel }) => ({ allow: channel !== "lost" });
  const second = await until(() => mqtt.connect(t, hub, lasting), "the session");
  assert.match(second.connack.properties.reasonString, /not allowed to subscribe to "lost"/);
  const later = await stomp.connect(t, hub);
  await stomp.subscribe(later, "/topic/kept", durable);
  for (const channel of ["lost", "kept"]) await hub.publish(channel, `${channel} again`);
  assert.deepEqual(mqtt.texts(await second.inbox.take(2)), ["kept", "kept again"]);
  assert.deepEqual(await stomp.bodies(later, 1), ["kept again"]);
});
