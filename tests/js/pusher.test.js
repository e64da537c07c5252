// Pusher's connections and channels, with pusher-js and the Node SDK.

import assert from "node:assert/strict";
import { test } from "node:test";

import { startHub, TOKENS } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { ANONYMOUS, App, appConfig, startApp, subscribe } from "./support/pusher.js";
import { openSocket } from "./support/socket.js";

test("a public channel carries events until it is left", async (t) => {
  const app = await startApp(t);
  const client = await app.connect();
  const [news, marker] = await Promise.all([subscribe(client, "news.uk"), subscribe(client, "marker")]);

  await app.sdk.trigger("news.uk", "App\\Story", { title: 'a "é"\nb' });
  await app.hub.publish("news.uk", "plain text");
  await app.hub.publish("news.uk", "forged", { event: "pusher:error" });
  assert.deepEqual(await news.events.take(3), [
    ["App\\Story", { title: 'a "é"\nb' }],
    ["message", "plain text"],
    ["message", "forged"],
  ]);

  client.unsubscribe("news.uk");
  await until(async () => !(await app.get("/channels/news.uk")).occupied, "the channel to be left");
  const heard = new Inbox();
  client.connection.bind("message", (frame) => heard.push(frame.channel));
  await app.sdk.trigger(["news.uk", marker.name], "e", 1);
  assert.equal(await heard.next(), "marker");
});

test("a refused connection gets an error, and a close with the same code", async (t) => {
  const apps = appConfig("app", "limits.connections = 1") + appConfig("off", 'prefix = "off"\nenabled = false');
  const app = new App(t, await startHub(t, ANONYMOUS + apps));
  const only = await app.connectBare();
  for (const [path, code] of [
    ["nobody?protocol=7", 4001],
    ["?protocol=7", 4001],
    ["off-key?protocol=7", 4003],
    ["app-key?protocol=7", 4004],
    ["app-key/more?protocol=7", 4005],
    ["app-key?protocol=x", 4006],
    ["app-key?protocol=3", 4007],
    ["app-key", 4008],
  ]) {
    const { frames, closed } = await openSocket(t, `${app.hub.ws}/app/${path}`);
    assert.equal(JSON.parse(await frames.next()).data.code, code);
    assert.equal((await closed).code, code);
  }
  await assert.rejects(new App(t, app.hub, "off").sdk.trigger("a", "e", 1), { status: 403 });

  only.socket.close();
  await until(async () => {
    const { frames } = await openSocket(t, `${app.hub.ws}/app/app-key?protocol=7`);
    return JSON.parse(await frames.next()).event === "pusher:connection_established";
  }, "the place to be free again");
});

test("malformed frames get pusher:error, and pings still get pongs", async (t) => {
  const bare = await (await startApp(t)).connectBare();
  for (const frame of ["not json", '{"event":"pusher:subscribe","data":7}', Buffer.from([0xff])]) {
    bare.socket.send(frame);
    assert.equal((await bare.next()).event, "pusher:error");
  }
  bare.send("pusher:ping", {});
  assert.deepEqual(await bare.next(), { event: "pusher:pong", data: "{}" });
});

test("a hub that stops invites its clients to reconnect", async (t) => {
  const app = await startApp(t);
  const bare = await app.connectBare();
  app.hub.child.kill("SIGTERM");
  assert.equal((await bare.closed).code, 4200);
});

test("a private channel needs the app's signature", async (t) => {
  const app = await startApp(t);
  const orders = await subscribe(await app.connect(), "private-orders");
  await app.sdk.trigger("private-orders", "paid", { id: 1 });
  assert.deepEqual(await orders.events.next(), ["paid", { id: 1 }]);

  const stranger = await app.connect({ sdk: app.sdkWith({ secret: "wrong" }) });
  await assert.rejects(subscribe(stranger, "private-orders"), { type: "AuthError", status: 401 });
  assert.match((await stranger.errors.next()).message, /invalid signature/);
  await subscribe(stranger, "public");
});

test("the client decrypts what the hub only carries", async (t) => {
  const app = await startApp(t);
  const name = "private-encrypted-cache-vault";
  const bare = await app.connectBare();
  bare.send("pusher:subscribe", { channel: name, auth: app.sdk.authorizeChannel(bare.id, name).auth });
  await bare.frames.take(2);

  await app.sdk.trigger(name, "opened", { code: "sesame" });
  assert.deepEqual(Object.keys(JSON.parse((await bare.next()).data)), ["nonce", "ciphertext"]);
  const vault = await subscribe(await app.connect(), name);
  assert.deepEqual(await vault.events.next(), ["opened", { code: "sesame" }]);
});

test("each kind of cache channel gives its last event, or a miss", async (t) => {
  const app = await startApp(t);
  const options = { member: { user_id: "u1" } };
  const [early, late] = await Promise.all([app.connect(options), app.connect(options)]);
  for (const name of ["cache-a", "private-cache-a", "private-encrypted-cache-a", "presence-cache-a"]) {
    const first = await subscribe(early, name);
    assert.equal((await first.events.next())[0], "pusher:cache_miss");
    await app.sdk.trigger(name, "price", { n: 1 });
    await app.sdk.trigger(name, "price", { n: 2 }, { socket_id: late.connection.socket_id });

    const second = await subscribe(late, name);
    await app.sdk.trigger(name, "price", { n: 3 });
    const numbers = async (channel, count) => (await channel.events.take(count)).map(([, data]) => data.n);
    assert.deepEqual(await numbers(second, 2), [2, 3]);
    assert.deepEqual(await numbers(first, 3), [1, 2, 3]);
  }
});

test("a cached event expires", async (t) => {
  const app = await startApp(t, "limits.cache_seconds = 1");
  await app.sdk.trigger("cache-a", "price", 1);
  await until(async () => (await app.get("/channels/cache-a", { info: "cache" })).cache === null, "the expiry");
  const channel = await subscribe(await app.connect(), "cache-a");
  assert.equal((await channel.events.next())[0], "pusher:cache_miss");
});

test("client events reach everyone but their sender, within the rate", async (t) => {
  const app = await startApp(t, "client_events = true\nlimits.client_events_per_second = 3");
  const [alice, bob] = await Promise.all([app.connect(), app.connect()]);
  const [sent, heard] = await Promise.all([alice, bob].map((client) => subscribe(client, "private-chat")));

  for (let n = 0; n < 20; n++) sent.trigger("client-typing", { n });
  assert.deepEqual(await heard.events.take(3), [0, 1, 2].map((n) => ["client-typing", { n }]));
  assert.equal((await alice.errors.next()).code, 4301);
  await app.sdk.trigger("private-chat", "marker", 1);
  assert.equal((await sent.events.next())[0], "marker");
});

test("subscribers are told how many they are", async (t) => {
  const app = await startApp(t, "subscription_count = true");
  const [stays, goes] = await Promise.all([app.connect(), app.connect()]);
  const first = await subscribe(stays, "room");
  const second = await subscribe(goes, "room");
  const count = (n) => ["pusher:subscription_count", { subscription_count: n }];
  assert.deepEqual(await second.events.next(), count(2));
  goes.disconnect();
  assert.deepEqual(await first.events.take(3), [1, 2, 1].map(count));
});

test("an app's key opens only the public channels that it lists", async (t) => {
  const apps = appConfig("app", 'subscribe = ["news.#"]') + appConfig("shop", 'prefix = "shop"\nsubscribe = ["sale"]');
  const hub = await startHub(t, TOKENS + apps + appConfig("shut", 'prefix = "shut"'));
  for (const [name, open] of [["app", "news.uk"], ["shop", "sale"], ["shut", "private-b"]]) {
    const client = await new App(t, hub, name).connect();
    await Promise.all([subscribe(client, open), subscribe(client, "private-a")]);
    await assert.rejects(subscribe(client, "sport"), { status: 403 });
  }
});

test("apps on one hub can neither see nor name each other's channels", async (t) => {
  const counted = "subscription_count = true";
  const hub = await startHub(t, ANONYMOUS + appConfig("app", counted) + appConfig("shop", `prefix = "shop"\n${counted}`));
  const [first, shop] = [new App(t, hub), new App(t, hub, "shop")];
  const ours = await first.connect({ member: { user_id: "ours" } });
  const theirs = await shop.connect({ member: { user_id: "theirs" } });
  const rooms = [await subscribe(ours, "presence-a"), await subscribe(theirs, "presence-a")];

  await first.sdk.trigger("presence-a", "e", "first");
  await shop.sdk.trigger("presence-a", "e", "shop");
  await first.sdk.trigger("presence-a", "e", "again");
  assert.deepEqual(await rooms[0].events.take(2), [["e", "first"], ["e", "again"]]);
  assert.deepEqual(await rooms[1].events.next(), ["e", "shop"]);
  assert.deepEqual(await shop.get("/channels/presence-a/users"), { users: [{ id: "theirs" }] });
  for (const app of [first, shop]) {
    const { channels } = await app.get("/channels", { info: "subscription_count" });
    assert.deepEqual(channels, { "presence-a": { subscription_count: 1 } });
  }

  await assert.rejects(subscribe(ours, "shop.presence-a"), { status: 403 });
  await assert.rejects(first.sdk.trigger("shop.presence-a", "e", 1), { status: 403 });
  await assert.rejects(first.get("/channels/shop.presence-a"), { status: 403 });
  await assert.rejects(first.sdkWith({ appId: "shop-id" }).trigger("a", "e", 1), { status: 401 });
  await assert.rejects(subscribe(await shop.connect({ sdk: first.sdk }), "private-a"), { status: 401 });

  assert.equal((await hub.publish("shop.presence-a", "guarded")).status, 403);
  await hub.publish("shop.presence-a", "granted", { token: await hub.token({ publish: ["shop.presence-a"] }) });
  assert.deepEqual(await rooms[1].events.next(), ["message", "granted"]);
});

test("apps that could be confused, or that are malformed, are refused at the start", async (t) => {
  const prefixed = (name, prefix) => appConfig(name, `prefix = "${prefix}"`);
  for (const [config, cause] of [
    [appConfig("a") + appConfig("b"), /apps\[1\]\.prefix.*only one app/s],
    [prefixed("a", "shop") + prefixed("b", "shop."), /apps\[1\]\.prefix.*has this prefix/s],
    [appConfig("a") + prefixed("a", "shop"), /apps\[1\]\.id.*has this id/s],
    [prefixed("a", "shop.#"), /apps\[0\]\.prefix.*one segment/s],
    [appConfig("a/b"), /apps\[0\]\.id.*letters/s],
    [appConfig("a", 'webhook_url = "ftp://127.0.0.1"'), /webhook_url.*http/s],
    [appConfig("a", "limits.events = 1"), /limits.*unknown/s],
  ]) {
    await assert.rejects(startHub(t, config), cause);
  }
});
