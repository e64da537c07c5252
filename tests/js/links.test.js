// What is particular to the kinds `websocket`, `pusher`, `signalr`, `signalr-classic` and `cometbft`.

import assert from "node:assert/strict";
import { test } from "node:test";
import { inflateRawSync } from "node:zlib";

import { listen, startBridge } from "./support/bridges.js";
import { WITH_CAPTURE, capturedLines } from "./support/feeds.js";
import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { call, classicHub, cometNode, standIn } from "./support/links.js";
import { startApp, subscribe } from "./support/pusher.js";

const named = ({ channel, data }) => [channel, data];

/** Resolves to the data of the first message in `heard` that has this event name. */
const eventIn = async (heard, name) => (await until(() => heard.items.find(({ event }) => event === name), name)).data;

test("websocket: opening messages, a heartbeat, a channel by a field, and binary frames", async (t) => {
  const frames = new Inbox();
  const accept = (socket) => socket.on("message", (frame, isBinary) => frames.push(isBinary ? [...frame] : `${frame}`));
  const server = await standIn(t, { accept });
  const keys = `url = "${server.ws}"\nsubscribe = ["one", "two"]\nchannel_field = "arg.topic"\nheartbeat = "ping"\nheartbeat_seconds = 1`;
  const { hub, heard, status } = await startBridge(t, "websocket", keys);
  assert.deepEqual(await frames.take(3), ["one", "two", "ping"]);

  const [socket] = server.sockets;
  const [trade, unfit] = [{ arg: { topic: "trades.btc" } }, { arg: { topic: "a\nb" } }];
  [trade, unfit, { other: 1 }].forEach(socket.say);
  assert.deepEqual((await heard.take(2)).map(named), [["b.in.trades.btc", trade], ["b.in.message", { other: 1 }]]);
  await status(({ reason }) => /lost: 1.*control character/.test(reason));
  await hub.publish("b.out.any", "/wA=", { encoding: "base64" });
  assert.deepEqual(await until(() => frames.items.find(Array.isArray), "a binary frame"), [255, 0]);
});

test("pusher: presence, cache and encrypted channels, and client events", async (t) => {
  const app = await startApp(t, "client_events = true");
  await app.sdk.trigger("cache-last", "kept", "from before");
  const { hub, live, status } = await startBridge(
    t,
    "pusher",
    `url = "${app.hub.ws}"\napp_id = "app-id"\nkey = "app-key"\nsecret = "app-secret"\nuser_id = "the-bridge"
     encryption_master_key = "${Buffer.alloc(32, "made up").toString("base64")}"
     subscribe = ["cache-last", "presence-room", "private-encrypted-safe"]`,
  );
  await live();
  const heard = await listen(t, hub, "b.in.#");
  assert.equal(await eventIn(heard, "kept"), "from before");

  const client = await app.connect({ member: { user_id: "visitor" } });
  const [room, safe] = [await subscribe(client, "presence-room"), await subscribe(client, "private-encrypted-safe")];
  assert.ok(room.members.get("the-bridge"));
  assert.equal((await eventIn(heard, "pusher:member_added")).user_id, "visitor");
  room.trigger("client-wave", { hand: "left" });
  assert.deepEqual(await eventIn(heard, "client-wave"), { hand: "left" });
  await hub.publish("b.out.presence-room", { hand: "right" }, { event: "client-reply" });
  assert.deepEqual(await room.events.next(), ["client-reply", { hand: "right" }]);

  await hub.publish("b.out.private-encrypted-safe", { sealed: "by the bridge" }, { event: "outward" });
  assert.deepEqual(await safe.events.next(), ["outward", { sealed: "by the bridge" }]);
  await app.sdk.trigger("private-encrypted-safe", "inward", { sealed: "by the SDK" });
  assert.deepEqual(await eventIn(heard, "inward"), { sealed: "by the SDK" });
  assert.ok(!heard.items.some(({ event }) => event === "outward"), "its own event came back");
  const stranger = app.sdkWith({ encryptionMasterKeyBase64: Buffer.alloc(32, "other").toString("base64") });
  await stranger.trigger("private-encrypted-safe", "forged", {});
  await status(({ reason }) => /does not decrypt/.test(reason));
});

test("pusher: a failing HTTP API holds back what goes out, and leaves the socket alone", async (t) => {
  const [app, triggers] = [await startApp(t), []];
  let refusal = [429, "slow down", { "retry-after": 1 }];
  const api = await standIn(t, {
    answer(_request, _url, body) {
      triggers.push({ ...JSON.parse(body), time: performance.now() });
      return refusal ?? [200, {}];
    },
  });
  const keys = `url = "${app.hub.ws}/app/app-key"\nrest_url = "${api.http}"\napp_id = "app-id"\nsecret = "app-secret"\nsubscribe = ["in"]`;
  const { hub, heard, live, status } = await startBridge(t, "pusher", keys);
  await live();
  for (const text of ["first", "second"]) await hub.publish("b.out.news", text);
  await status(({ state, reason }) => state === "stale" && /answered 429.*sending again/.test(reason));
  await app.sdk.trigger("in", "said", "meanwhile");
  assert.equal(await eventIn(heard, "said"), "meanwhile");
  refusal = null;
  await until(() => triggers.at(-1).data === "second", "both messages");
  await live();
  assert.ok(triggers.slice(0, -1).every(({ data }) => data === "first"));
  assert.ok(triggers[1].time - triggers[0].time >= 1000);
  assert.equal(new Set(triggers.map(({ socket_id }) => socket_id)).size, 1);
});

test("signalr: invocations, and streams both ways, by RPC", async (t) => {
  const far = await startHub(t, OPEN);
  const { hub, heard, live } = await startBridge(t, "signalr", `url = "${far.ws}/signalr"`);
  await live();
  const echo = { method: "Call", arguments: ["hub.Echo", { n: 1 }] };
  assert.deepEqual((await call(hub, "Invoke", echo)).result.params, { n: 1 });
  assert.equal((await call(hub, "Invoke", { method: "Nothing" })).status, 422);
  assert.equal((await call(hub, "Invoke", echo, await hub.token({ call: ["#"] }))).status, 403);

  const { result } = await call(hub, "Stream", { method: "Stream", arguments: ["a"], name: "items" });
  assert.equal(result.channel, "b.in.items");
  await call(hub, "Invoke", { method: "PublishStream", arguments: ["a"], streams: [[{ n: 1 }, { n: 2 }]] });
  assert.deepEqual((await heard.take(2)).map(named), [["b.in.items", { n: 1 }], ["b.in.items", { n: 2 }]]);
  assert.equal((await call(hub, "Cancel", { stream: result.stream })).result, true);
  assert.deepEqual(await eventIn(heard, "end"), { stream: result.stream, error: null });

  far.child.kill("SIGKILL");
  await until(async () => (await call(hub, "Invoke", echo)).status === 503, "a call to be refused");
});

test("signalr-classic: each version's way in, results and errors", async (t) => {
  const versions = ["1.2", "1.3", "1.4", "1.5"].map(async (version) => {
    const server = await classicHub(t);
    const opening = `protocol = "${version}"\nsubscribe = ["news"]\ninvoke = [{ method = "Login", arguments = ["me", 7] }]`;
    const { hub, live } = await startBridge(t, "signalr-classic", server.config() + opening);
    await live();
    assert.deepEqual(await server.calls.take(2), [["Login", ["me", 7]], ["Subscribe", ["news"]]]);
    assert.deepEqual((await call(hub, "Invoke", { method: "Echo", arguments: [1, "a"] })).result, [1, "a"]);
    assert.equal((await call(hub, "Invoke", { method: "Fail" })).error.message, "it failed");
  });
  await Promise.all(versions);
});

test("a message that ends every connection is given up, and the next one goes", async (t) => {
  const server = await classicHub(t, (method, _arguments, socket) => method === "Crash" && socket.terminate());
  const { hub, status } = await startBridge(t, "signalr-classic", server.config());
  await hub.publish("b.out.Crash", []);
  await status(({ reason }) => /ended 5 connections in a row/.test(reason));
  await hub.publish("b.out.Next", []);
  assert.deepEqual((await server.calls.take(6)).map(([method]) => method), [...Array(5).fill("Crash"), "Next"]);
});

test("signalr-classic: Bittrex's pushes come in inflated", WITH_CAPTURE, async (t) => {
  const frames = capturedLines("bittrex").flatMap(({ ws }) => (ws?.includes('"M":[{') ? [ws] : [])).slice(0, 200);
  const inflate = (packed) => JSON.parse(inflateRawSync(Buffer.from(packed, "base64")));
  const expected = frames.flatMap((frame) => JSON.parse(frame).M.map(({ M, A }) => [`b.in.${M}`, A.map(inflate)]));
  assert.ok(expected.length > 0);
  const server = await classicHub(t);
  const { heard, live } = await startBridge(t, "signalr-classic", `${server.config()}inflate = true`);
  await live();
  server.sockets.forEach((socket) => frames.forEach((frame) => socket.send(frame)));
  assert.deepEqual((await heard.take(expected.length)).map(named), expected);
});

test("cometbft: events, queries, and no broadcast without `trading`", async (t) => {
  const node = await cometNode(t);
  const { hub, heard, live, status } = await startBridge(t, "cometbft", `${node.config()}subscribe = ["Tx"]`);
  await live();
  const first = await node.subscriptions.next();
  assert.equal(first.query, "tm.event = 'Tx'");
  first.emit("as Tendermint did", `${first.id}#event`);
  first.fail("subscription was canceled");
  (await node.subscriptions.next()).emit("subscribed again");
  assert.deepEqual((await heard.take(2)).map(({ data }) => data.data.value), ["as Tendermint did", "subscribed again"]);
  await status(({ reason }) => /may be missing/.test(reason));

  assert.deepEqual((await call(hub, "block", { height: 7 })).result, { method: "block", params: { height: "7" } });
  assert.equal((await call(hub, "unsafe_flush_mempool")).status, 404);
  assert.equal((await call(hub, "broadcast_tx_sync", { tx: btoa("tx") })).status, 403);
  await hub.publish("b.out.broadcast_tx_sync", "tx");
  await status(({ reason }) => /trading = true/.test(reason));
  assert.deepEqual(node.received.items, []);
});

test("cometbft: a broadcast in each mode is audited, and a rejection or a doubt is told", async (t) => {
  const node = await cometNode(t);
  const { hub, live, status } = await startBridge(t, "cometbft", `${node.config()}trading = true`);
  await live();
  for (const method of ["broadcast_tx_async", "broadcast_tx_sync", "broadcast_tx_commit"]) {
    assert.equal((await call(hub, method, { tx: btoa("tx") })).result.method, method);
  }
  await until(() => /audit: trade call done.*broadcast_tx_commit.*AB12/.test(hub.output()), "the audit");
  assert.equal((await call(hub, "broadcast_tx_sync", { tx: btoa("bad") })).result.code, 5);
  assert.match((await call(hub, "broadcast_tx_commit", { tx: btoa("slow") })).error.message, /outcome unknown/);
  await hub.publish("b.out.broadcast_tx_sync", "bad");
  await status(({ reason }) => /insufficient funds/.test(reason));
});
