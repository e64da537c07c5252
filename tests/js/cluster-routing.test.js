// What a load balancer must route to one node, and sgc's masks, which any node can take.

import assert from "node:assert/strict";
import { test } from "node:test";

import { startCluster } from "./support/cluster.js";
import { OPEN } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { openSgc } from "./support/sgc.js";
import { openSocket } from "./support/socket.js";

const post = (hub, path) => fetch(hub.http + path, { method: "POST" });

test("requests on two nodes", async (t) => {
  const { hubs: [a, b] } = await startCluster(t, { config: `${OPEN}\n[apprtc]` });

  await t.test("a mask reaches each subscribed channel once, and a broadcast everyone", async () => {
    const [sender, near, far] = [await openSgc(t, a), await openSgc(t, a), await openSgc(t, b)];
    for (const [client, channel] of [[near, "news1"], [far, "news1"], [far, "news2"], [far, "sport"]]) {
      client.send("sgc@subscribe", { channel });
      await client.result();
    }
    await sender.ask("sgc@publish", { channel: "news*", message: "hi", qos: "qosLevel1" });
    sender.send("sgc@broadcast", { channel: "", message: "all" });
    const heard = async (client, count) =>
      (await client.frames.take(count)).map((frame) => JSON.parse(frame).result).map((it) => it.channel ?? it.message);
    assert.deepEqual(await heard(near, 2), ["news1", "all"]);
    assert.deepEqual(await heard(far, 3), ["news1", "news2", "all"]);
  });

  await t.test("SignalR's plain WebSocket opens anywhere, and the other transports say why not", async () => {
    const negotiate = async (more = "") => (await (await post(a, `/signalr/negotiate?negotiateVersion=1${more}`)).json()).connectionToken;
    const { socket, frames } = await openSocket(t, `${b.ws}/signalr?id=${await negotiate()}`);
    socket.send('{"protocol":"json","version":1}\x1e');
    assert.equal(String(await frames.next()), "{}\x1e");

    await assert.rejects(openSocket(t, `${b.ws}/signalr?id=${await negotiate("&useStatefulReconnect=true")}`), /404/);
    const poll = await fetch(`${b.http}/signalr?id=${await negotiate()}`);
    assert.equal(poll.status, 404);
    assert.match(await poll.text(), /must be routed to one node/);
  });

  await t.test("an AppRTC room is refused on any node but its own, until it ends", async () => {
    const { params } = await (await post(a, "/join/room")).json();
    const wrong = await post(b, "/join/room");
    assert.equal(wrong.status, 503);
    assert.match(await wrong.text(), /this room is on node \w+ of the cluster/);
    const { socket, frames } = await openSocket(t, `${b.ws}/apprtc`);
    socket.send(JSON.stringify({ cmd: "register", roomid: "room", clientid: "x" }));
    assert.match(JSON.parse(await frames.next()).error, /this room is on node/);

    await post(a, `/leave/room/${params.client_id}`);
    await until(async () => (await post(b, "/join/room")).ok, "the room to be free");
  });
});
