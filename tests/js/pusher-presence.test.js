// Pusher's presence channels and users, with pusher-js and the Node SDK.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connect } from "./support/clients.js";
import { startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { ANONYMOUS, App, appConfig, enter, signIn, startApp, subscribe } from "./support/pusher.js";

test("members are users, not connections", async (t) => {
  const app = await startApp(t);
  const alice = await enter(app, "alice", { name: "Alice" });
  const firstTab = await enter(app, 7, { tab: 1 });
  const secondTab = await enter(app, "7", { tab: 2 });
  assert.deepEqual(secondTab.members.members, { alice: { name: "Alice" }, 7: { tab: 1 } });
  assert.equal(secondTab.members.count, 2);
  assert.deepEqual(firstTab.members.me.info, { tab: 1 });

  firstTab.pusher.unsubscribe(firstTab.name);
  await subscribe(firstTab.pusher, "after-the-unsubscribe");
  await app.sdk.trigger("presence-room", "marker", 1);
  assert.deepEqual(await secondTab.events.next(), ["marker", 1]);
  secondTab.pusher.connection.connection.transport.socket.close();
  assert.deepEqual(await alice.events.take(3), [
    ["pusher:member_added", { id: "7", info: { tab: 1 } }],
    ["marker", 1],
    ["pusher:member_removed", { id: "7", info: { tab: 1 } }],
  ]);
});

test("members who arrive together each learn of every other exactly once", async (t) => {
  const app = await startApp(t);
  const ids = Array.from({ length: 40 }, (_, n) => `u${n}`).sort();
  const sockets = await Promise.all(ids.map(() => app.connectBare()));
  const channel = "presence-room";
  sockets.forEach((bare, n) => {
    bare.send("pusher:subscribe", { channel, ...app.sdk.authorizeChannel(bare.id, channel, { user_id: ids[n] }) });
  });
  for (const bare of sockets) {
    const known = JSON.parse((await bare.next()).data).presence.ids;
    while (known.length < ids.length) known.push(JSON.parse((await bare.next()).data).user_id);
    assert.deepEqual(known.sort(), ids);
  }

  for (const bare of sockets) bare.socket.terminate();
  await until(async () => !(await app.get(`/channels/${channel}`)).occupied, "everyone to be gone");
});

test("a full channel refuses new members, but not a member's second tab", async (t) => {
  const app = await startApp(t, "limits.presence_members = 1");
  await enter(app, "alice");
  await assert.rejects(enter(app, "bob"), { type: "LimitReached" });
  assert.equal((await enter(app, "alice")).members.count, 1);
});

test("a client event names the member who sent it", async (t) => {
  const app = await startApp(t, "client_events = true");
  const [alice, bob] = [await enter(app, "alice"), await enter(app, "bob")];
  const heard = new Inbox();
  alice.bind("client-wave", (data, metadata) => heard.push([data, metadata]));
  bob.trigger("client-wave", { hand: "left" });
  assert.deepEqual(await heard.next(), [{ hand: "left" }, { user_id: "bob" }]);
});

test("a signed-in user gets direct messages, and is a member without channel_data", async (t) => {
  const app = await startApp(t);
  const id = "auth0|é.1";
  const [tab, otherTab, bob] = await Promise.all([id, id, "bob"].map((id) => signIn(app, { id, user_info: { id } })));
  await app.sdk.sendToUser(id, "note", { text: "hers" });
  await app.sdk.sendToUser("bob", "note", { text: "his" });
  for (const client of [tab, otherTab]) assert.deepEqual(await client.direct.next(), { text: "hers" });
  assert.deepEqual(await bob.direct.next(), { text: "his" });

  bob.send_event("pusher:subscribe", { channel: `#server-to-user-${id}` });
  assert.match((await bob.errors.next()).message, /without signing in/);
  assert.equal((await app.hub.publish("#server-to-user-bob", "forged")).status, 403);
  assert.deepEqual((await subscribe(bob, "presence-room")).members.me, { id: "bob", info: { id: "bob" } });
});

test("a sign-in with a wrong signature is refused", async (t) => {
  const app = await startApp(t);
  const client = await app.connect({ user: { id: "alice" }, sdk: app.sdkWith({ secret: "wrong" }) });
  client.signin();
  assert.equal((await client.errors.next()).code, 4009);
});

test("a watchlist tells of a user's first connection and their last, in its own app only", async (t) => {
  const hub = await startHub(t, ANONYMOUS + appConfig() + appConfig("shop", 'prefix = "shop"'));
  const [app, shop] = [new App(t, hub), new App(t, hub, "shop")];
  await signIn(app, { id: "carol" });
  await signIn(shop, { id: "bob" });
  const alice = await signIn(app, { id: "alice", watchlist: ["bob", "carol"] });
  assert.deepEqual(await alice.watched.take(2), [["online", ["carol"]], ["offline", ["bob"]]]);

  const tabs = [await signIn(app, { id: "bob" }), await signIn(app, { id: "bob" })];
  for (const tab of tabs) tab.disconnect();
  assert.deepEqual(await alice.watched.take(2), [["online", ["bob"]], ["offline", ["bob"]]]);
  await app.sdk.terminateUserConnections("carol");
  assert.deepEqual(await alice.watched.next(), ["offline", ["carol"]]);
});

test("terminate_connections closes those signed in as the user, and no others", async (t) => {
  const hub = await startHub(t, ANONYMOUS + appConfig() + appConfig("shop", 'prefix = "shop"'));
  const [app, shop] = [new App(t, hub), new App(t, hub, "shop")];
  const id = "é 1";
  const tabs = await Promise.all([signIn(app, { id }), signIn(app, { id })]);
  const spared = [(await enter(app, id)).pusher, await signIn(shop, { id })];

  assert.deepEqual(await (await app.sdk.terminateUserConnections(id)).json(), {});
  for (const tab of tabs) {
    assert.equal((await tab.errors.next()).code, 4009);
    await until(() => tab.connection.state === "disconnected", "the client to give up");
  }
  for (const client of spared) {
    await subscribe(client, "still-here");
    assert.deepEqual(client.errors.items, []);
  }
  await signIn(app, { id });
});

test("another protocol hears only the guarded channels that it is granted, and no member events", async (t) => {
  const app = await startApp(t);
  const token = await app.hub.token({ subscribe: ["#", "presence-room"] });
  const listener = await connect(t, app.hub, "mqtt", { token });
  await listener.subscribe("#");
  await enter(app, "alice");
  await app.sdk.sendToUser("alice", "note", "hers");
  await app.sdk.trigger(["private-a", "presence-other", "presence-room"], "e", "for the room");
  assert.deepEqual(await listener.messages.next(), { channel: "presence-room", data: "for the room" });
});

test("members can be read by RPC, with the call grant and the right to subscribe", async (t) => {
  const app = await startApp(t, 'prefix = "shop"');
  await enter(app, "alice", { name: "Alice" });
  await enter(app, 7);
  const channel = "shop.presence-room";
  const call = async (grant, params = { channel }) =>
    fetch(`${app.hub.http}/api/call`, {
      method: "POST",
      headers: { authorization: `Bearer ${await app.hub.token(grant)}` },
      body: JSON.stringify({ method: "presence.Members", params }),
    });

  const granted = { call: ["presence.Members"], subscribe: [channel] };
  assert.deepEqual((await (await call(granted)).json()).result.members, [
    { user_id: "alice", user_info: { name: "Alice" } },
    { user_id: "7", user_info: null },
  ]);
  assert.equal((await call({ ...granted, call: [] })).status, 403);
  assert.equal((await call({ ...granted, subscribe: ["#", "shop.#"] })).status, 403);
  assert.equal((await call(granted, {})).status, 400);
});
