// Pusher's HTTP API, with the Node SDK.

import assert from "node:assert/strict";
import { test } from "node:test";

import { startApp, subscribe } from "./support/pusher.js";

/** An app in which two tabs of one user are on `presence-room`, and the first of them on `news` too. */
async function busyApp(t) {
  const app = await startApp(t, "subscription_count = true");
  const tabs = await Promise.all([1, 2].map(() => app.connect({ member: { user_id: "u1" } })));
  const rooms = await Promise.all(tabs.map((tab) => subscribe(tab, "presence-room")));
  await subscribe(tabs[0], "news");
  return { app, tabs, rooms };
}

test("a trigger leaves out its socket_id and reports the attributes that apply", async (t) => {
  const { app, tabs, rooms } = await busyApp(t);
  const params = { socket_id: tabs[0].connection.socket_id, info: "user_count,subscription_count" };
  const response = await app.sdk.trigger(["presence-room", "news", "empty"], "e", "others", params);
  assert.deepEqual((await response.json()).channels, {
    "presence-room": { user_count: 1, subscription_count: 2 },
    news: { subscription_count: 1 },
    empty: { subscription_count: 0 },
  });
  assert.deepEqual(await (await app.sdk.trigger("presence-room", "e", "all")).json(), {});
  assert.deepEqual(await rooms[0].events.next(), ["e", "all"]);
  assert.deepEqual(await rooms[1].events.take(2), [["e", "others"], ["e", "all"]]);
});

test("a batch goes out in order, or not at all", async (t) => {
  const { app, rooms } = await busyApp(t);
  const event = (data, more) => ({ channel: "presence-room", name: "e", data, ...more });
  await assert.rejects(app.sdk.triggerBatch([event("lost"), event("x".repeat(10_241))]), { status: 413 });
  assert.deepEqual(await (await app.sdk.triggerBatch([event("a")])).json(), {});
  const response = await app.sdk.triggerBatch([event("b"), event("c", { info: "user_count" })]);
  assert.deepEqual(await response.json(), { batch: [{}, { user_count: 1 }] });
  assert.deepEqual(await rooms[0].events.take(3), [["e", "a"], ["e", "b"], ["e", "c"]]);
});

test("the deprecated path takes the data as its body", async (t) => {
  const { app, rooms } = await busyApp(t);
  const response = await app.sdk.post({ path: "/channels/presence-room/events", params: { name: "old" }, body: [1] });
  assert.equal(response.status, 202);
  assert.deepEqual(await rooms[0].events.next(), ["old", [1]]);
});

test("channels, their attributes and their users can be asked for", async (t) => {
  const { app } = await busyApp(t);
  await app.sdk.trigger("cache-a=b,c@d;", "e", { n: 1 });
  assert.deepEqual(await app.get("/channels"), { channels: { news: {}, "presence-room": {} } });
  assert.deepEqual(await app.get("/channels", { filter_by_prefix: "none" }), { channels: {} });
  assert.deepEqual(await app.get("/channels", { filter_by_prefix: "presence-", info: "user_count" }), {
    channels: { "presence-room": { user_count: 1 } },
  });
  assert.deepEqual(await app.get("/channels/presence-room", { info: "user_count,subscription_count" }), {
    occupied: true,
    user_count: 1,
    subscription_count: 2,
  });
  assert.deepEqual(await app.get("/channels/presence-room/users"), { users: [{ id: "u1" }] });
  assert.deepEqual(await app.get("/channels/presence-empty/users"), { users: [] });
  assert.deepEqual(await app.get("/channels/cache-empty", { info: "cache" }), { occupied: false, cache: null });
  const { cache } = await app.get("/channels/cache-a=b,c@d;", { info: "cache" });
  assert.equal(cache.data, '{"n":1}');
  assert.ok(cache.ttl > 1700 && cache.ttl <= 1800, `ttl ${cache.ttl}`);
});

test("each fault has its real status, and a body that says why", async (t) => {
  const app = await startApp(t);
  const post = (body) => app.sdk.post({ path: "/events", body: { name: "e", channel: "a", data: "x", ...body } });
  for (const [request, status, body] of [
    [() => app.sdkWith({ secret: "wrong" }).trigger("a", "e", 1), 401, /auth_signature/],
    [() => app.sdkWith({ key: "wrong" }).trigger("a", "e", 1), 401, /auth_key/],
    [() => app.sdkWith({ appId: "wrong" }).trigger("a", "e", 1), 404, /no app/],
    [() => post({ data: "x".repeat(10_241) }), 413, /10240 bytes/],
    [() => post({ name: "pusher:error" }), 400, /protocol's own/],
    [() => post({ channel: "a b" }), 400, /may hold only/],
    [() => app.get("/channels", { info: "user_count" }), 400, /presence-/],
    [() => app.get("/channels/a/users"), 400, /presence/],
    [() => app.get("/events"), 405, /POST/],
    [() => app.get("/nothing"), 404, /no such path/],
  ]) {
    await assert.rejects(request, { status, body });
  }

  t.mock.timers.enable({ apis: ["Date"], now: Date.now() - 700_000 });
  await assert.rejects(post({}), { status: 401, body: /auth_timestamp/ });
});

test("limits are the app's own", async (t) => {
  const app = await startApp(t, "[pusher.apps.limits]\nevent_bytes = 100000\nevents_per_batch = 1");
  const channel = await subscribe(await app.connect(), "a");
  const data = "\u0001".repeat(100_000);
  await app.sdk.trigger("a", "e", data);
  assert.deepEqual(await channel.events.next(), ["e", data]);
  const event = { channel: "a", name: "e", data: "x" };
  await assert.rejects(app.sdk.triggerBatch([event, event]), { status: 400 });
});

test("an app can neither forge a feed's prices nor read its account", async (t) => {
  const app = await startApp(t, '[[feeds]]\nname = "demo"\nkind = "demo"');
  await assert.rejects(app.sdk.trigger("demo.trades.btcusdt", "message", 1), { status: 403 });
  await assert.rejects(app.get("/channels/demo.account.orders"), { status: 403 });
});
