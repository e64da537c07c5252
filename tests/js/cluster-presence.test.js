// Pusher's presence, users and webhooks across nodes, with pusher-js and the Node SDK on real NATS.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { startCluster, untilReady } from "./support/cluster.js";
import { Inbox, until } from "./support/inbox.js";
import { ANONYMOUS, App, appConfig, enter, serve, signIn, subscribe } from "./support/pusher.js";
import { openSocket } from "./support/socket.js";

const ROOM = "presence-room";

/** A cluster with one app. `hooks` collects its webhooks as text. */
async function startApps(t, settings = "", options = {}) {
  const hooks = new Inbox();
  const url = await serve(t, (request, rawBody, response) => {
    for (const event of apps[0].sdk.webhook({ headers: request.headers, rawBody }).getEvents()) {
      hooks.push([event.name, event.channel, event.user_id ?? event.subscription_count ?? ""].join(" ").trim());
    }
    response.end();
  });
  const config = ANONYMOUS + appConfig("app", `webhook_url = "${url}"\n${settings}`);
  const cluster = await startCluster(t, { hubs: 3, config, ...options });
  const apps = cluster.hubs.map((hub) => new App(t, hub));
  let markers = 0;
  /** Each node sends its own webhooks, so only each one's marker shows that it has no more. */
  const told = async (expected, living = apps) => {
    const first = await hooks.take(expected.length);
    const names = living.map(() => `marker-${markers++}`);
    for (const [place, app] of living.entries()) await subscribe(await app.connect(), names[place]);
    await until(() => names.every((name) => hooks.items.includes(`channel_occupied ${name}`)), "the markers");
    const all = [...first, ...hooks.items.splice(0)].filter((hook) => !hook.includes("marker-"));
    assert.deepEqual(all.sort(), expected.toSorted());
  };
  return { ...cluster, apps, told };
}

const users = async (app) => (await app.get(`/channels/${ROOM}/users`)).users.map(({ id }) => id).sort();
const ids = (channel) => Object.keys(channel.members.members).sort();
const names = async (channel, count) => (await channel.events.take(count)).map(([event, { id }]) => `${event} ${id}`);

describe("presence in a cluster", { concurrency: true }, () => {
  test("a join is on every node at once, and a user on two nodes is one member", async (t) => {
    const { apps, told, addHub } = await startApps(t, "client_events = true\nlimits.presence_members = 2");
    const [a, b, c] = apps;
    const alice = await enter(a, "alice", { name: "Alice" });
    assert.deepEqual(await users(c), ["alice"]);
    const [bob, secondTab] = [await enter(b, "bob", { tab: 1 }), await enter(c, "bob", { tab: 2 })];
    assert.deepEqual(secondTab.members.members, { alice: { name: "Alice" }, bob: { tab: 1 } });
    assert.deepEqual(await a.get("/channels", { filter_by_prefix: "presence-", info: "user_count" }), {
      channels: { [ROOM]: { user_count: 2 } },
    });
    await assert.rejects(enter(c, "carol"), { type: "LimitReached" });
    assert.deepEqual(await users(new App(t, await addHub())), ["alice", "bob"]);

    const waves = new Inbox();
    alice.bind("client-wave", (data, metadata) => waves.push([data, metadata]));
    bob.trigger("client-wave", { hand: "left" });
    assert.deepEqual(await waves.next(), [{ hand: "left" }, { user_id: "bob" }]);
    await c.sdk.trigger(ROOM, "spared", {}, { socket_id: bob.pusher.connection.socket_id });
    await c.sdk.trigger(ROOM, "all", {});
    assert.deepEqual(await bob.events.next(), ["all", {}]);
    assert.deepEqual((await alice.events.take(4)).map(([event]) => event), ["pusher:member_added", "client-wave", "spared", "all"]);
    await told([`channel_occupied ${ROOM}`, `member_added ${ROOM} alice`, `member_added ${ROOM} bob`, `client_event ${ROOM} bob`]);

    bob.pusher.unsubscribe(ROOM);
    await subscribe(bob.pusher, "marker-unsubscribed");
    assert.deepEqual(await users(a), ["alice", "bob"]);
    secondTab.pusher.unsubscribe(ROOM);
    assert.deepEqual(await names(alice, 1), ["pusher:member_removed bob"]);
    alice.pusher.unsubscribe(ROOM);
    await told([`member_removed ${ROOM} bob`, `member_removed ${ROOM} alice`, `channel_vacated ${ROOM}`]);
    assert.equal((await b.get(`/channels/${ROOM}`)).occupied, false);
  });

  test("members who arrive together on three nodes are each told once", async (t) => {
    const { apps, told } = await startApps(t);
    const all = Array.from({ length: 30 }, (_, n) => `u${n}`).sort();
    const sockets = await Promise.all(all.map((_, n) => apps[n % 3].connectBare()));
    sockets.forEach((bare, n) => {
      bare.send("pusher:subscribe", { channel: ROOM, ...apps[0].sdk.authorizeChannel(bare.id, ROOM, { user_id: all[n] }) });
      bare.send("pusher:subscribe", { channel: "cache-a" });
    });
    for (const bare of sockets) {
      const known = JSON.parse((await bare.next()).data).presence.ids;
      while (known.length < all.length) {
        const { event, data } = await bare.next();
        if (event.endsWith("member_added")) known.push(JSON.parse(data).user_id);
      }
      assert.deepEqual(known.sort(), all);
    }
    const hooks = (each, whole) => [...all.map((id) => `${each} ${ROOM} ${id}`), `${whole} ${ROOM}`, `${whole} cache-a`];
    await told([...hooks("member_added", "channel_occupied"), "cache_miss cache-a"]);
    for (const bare of sockets) bare.socket.terminate();
    await told(hooks("member_removed", "channel_vacated"));
  });

  test("counts, the quota, watchlists and users cover all nodes", async (t) => {
    const { apps, told } = await startApps(t, "subscription_count = true\nlimits.connections = 9");
    const [a, b, c] = apps;
    const first = await subscribe(await a.connect(), "news");
    await subscribe(await b.connect(), "news");
    assert.equal((await c.get("/channels/news", { info: "subscription_count" })).subscription_count, 2);
    assert.deepEqual((await first.events.take(2)).map(([, data]) => data.subscription_count), [1, 2]);
    await told(["channel_occupied news", "subscription_count news 1", "subscription_count news 2"]);

    const tabs = [await signIn(a, { id: "bob" })];
    const alice = await signIn(c, { id: "alice", watchlist: ["bob", "carol"] });
    assert.deepEqual(await alice.watched.take(2), [["online", ["bob"]], ["offline", ["carol"]]]);
    tabs.push(await signIn(b, { id: "bob" }));
    await signIn(b, { id: "carol" });
    const tenth = await openSocket(t, `${a.hub.ws}/app/${a.key}?protocol=7`);
    assert.equal(JSON.parse(await tenth.frames.next()).data.code, 4004);

    await c.sdk.sendToUser("bob", "note", { text: "his" });
    for (const tab of tabs) assert.deepEqual(await tab.direct.next(), { text: "his" });
    await c.sdk.terminateUserConnections("bob");
    for (const tab of tabs) assert.equal((await tab.errors.next()).code, 4009);
    assert.deepEqual(await alice.watched.take(2), [["online", ["carol"]], ["offline", ["bob"]]]);
  });

  test("the members of a killed or stopped node leave, and are told once", async (t) => {
    const { apps, told } = await startApps(t);
    const [a, b, c] = apps;
    const alice = await enter(a, "alice");
    for (const [app, id] of [[b, "bob"], [b, "carol"], [c, "carol"]]) await enter(app, id);
    await subscribe(await b.connect(), "lonely");
    await signIn(b, { id: "bob" });
    const watcher = await signIn(a, { id: "alice", watchlist: ["bob"] });
    const added = ["alice", "bob", "carol"].map((id) => `member_added ${ROOM} ${id}`);
    const occupied = [ROOM, "lonely", "#server-to-user-bob", "#server-to-user-alice"].map((name) => `channel_occupied ${name}`);
    await told([...added, ...occupied]);

    await b.hub.kill();
    assert.equal((await names(alice, 3))[2], "pusher:member_removed bob");
    assert.deepEqual(await watcher.watched.take(2), [["online", ["bob"]], ["offline", ["bob"]]]);
    await told([`member_removed ${ROOM} bob`, "channel_vacated lonely", "channel_vacated #server-to-user-bob"], [a, c]);
    assert.deepEqual(await users(c), ["alice", "carol"]);

    c.hub.child.kill("SIGTERM");
    await c.hub.exited;
    await told([`member_removed ${ROOM} carol`], [a]);
    assert.deepEqual(await names(alice, 1), ["pusher:member_removed carol"]);
  });

  test("a client that comes straight back on another node is no news to the application", async (t) => {
    const { apps, told } = await startApps(t, "", { hubs: 2 });
    const [here, there] = [await enter(apps[0], "alice"), await apps[1].connect({ member: { user_id: "alice" } })];
    await enter(apps[0], "bob");
    await subscribe(here.pusher, "witness");
    await told([`channel_occupied ${ROOM}`, `member_added ${ROOM} alice`, `member_added ${ROOM} bob`, "channel_occupied witness"]);
    here.pusher.disconnect();
    await until(async () => (await users(apps[1])).length === 1, "the first connection to go");
    await subscribe(there, ROOM);
    await told(["channel_vacated witness"]);
  });

  test("a node that is cut off serves public channels, and leaves no ghost when it is back", async (t) => {
    const { apps, told } = await startApps(t, "", { hubs: 2 });
    const [a, b] = apps;
    const [alice, dave, bob, carol] = [await enter(a, "alice"), await enter(a, "dave"), await enter(b, "bob"), await enter(b, "carol")];
    await told([`channel_occupied ${ROOM}`, ...ids(carol).map((id) => `member_added ${ROOM} ${id}`)]);

    b.hub.cut();
    await untilReady(b.hub, false);
    await assert.rejects(enter(b, "eve"), { type: "Unavailable", message: /cluster is unavailable/ });
    await assert.rejects(users(b), { status: 503 });
    await assert.rejects(b.sdk.terminateUserConnections("dave"), { status: 503 });
    const news = await subscribe(await b.connect(), "news");
    await b.sdk.trigger("news", "story", {});
    assert.deepEqual(await news.events.next(), ["story", {}]);
    for (const leaving of [carol, dave]) leaving.pusher.unsubscribe(ROOM);
    await told(["dave", "bob", "carol"].map((id) => `member_removed ${ROOM} ${id}`), [a]);
    assert.deepEqual(ids(alice), ["alice"]);

    b.hub.mend();
    await told([`member_added ${ROOM} bob`, "channel_occupied news"]);
    await until(() => [alice, bob].every((channel) => ids(channel).join() === "alice,bob"), "the rosters to agree");
    for (const app of apps) assert.deepEqual(await users(app), ["alice", "bob"]);
  });

  test("when NATS restarts with no claims, only those who have left meanwhile are told", async (t) => {
    const { apps, servers, told } = await startApps(t, "", { hubs: 2 });
    const [alice, , carol] = [await enter(apps[0], "alice"), await enter(apps[1], "bob"), await enter(apps[1], "carol")];
    await told([`channel_occupied ${ROOM}`, ...ids(carol).map((id) => `member_added ${ROOM} ${id}`)]);
    await servers[0].kill();
    await untilReady(apps[1].hub, false);
    carol.pusher.unsubscribe(ROOM);
    await subscribe(carol.pusher, "marker-unsubscribed");
    await servers[0].start();
    await told([`member_removed ${ROOM} carol`]);
    assert.deepEqual((await names(alice, 3))[2], "pusher:member_removed carol");
    assert.deepEqual(ids(alice), ["alice", "bob"]);
  });
});
