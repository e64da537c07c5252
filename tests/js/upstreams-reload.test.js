// SIGHUP adds, replaces and removes feeds and bridges.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { ACCESS, listen } from "./support/bridges.js";
import { SPOT } from "./support/dialects.js";
import { follow, listen as listenByMqtt, watchStatus } from "./support/feeds.js";
import { OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { bridgeOf, feedOf, reconfigure, startPeer, stir } from "./support/upstreams.js";
import { startVenue } from "./support/venue.js";

const callStatus = async (hub, method) => (await fetch(`${hub.http}/api/call`, { method: "POST", body: JSON.stringify({ method }) })).status;

describe("a reload", { concurrency: true }, () => {
  test("restarts a changed feed for its subscribers, and leaves the others alone", async (t) => {
    const [old, next, other] = await Promise.all([1, 2, 3].map(() => startVenue(t, SPOT)));
    const hub = await startHub(t, OPEN + feedOf("x", old) + feedOf("y", other));
    const client = await follow(t, hub, ["x.book.ABC", "x.top.abc.1", "y.book.abc"]);
    const [moved, kept] = [client.book("x.book.ABC"), client.book("y.book.abc")];
    await Promise.all([moved.matches(old.book("ABC")), kept.matches(other.book("ABC")), client.first("x.top.abc.1")]);
    stir(t, old, "ABC");
    next.change("ABC", [["asks", "100.5", "9"]]);

    assert.ok(await reconfigure(hub, OPEN + feedOf("x", next) + feedOf("y", other)));
    await moved.matches(next.book("ABC"));
    await until(() => old.links.size === 0, "the old connection to close");
    await until(() => client.on("x.top.abc.1").at(-1).asks?.[0][0] === "100.5", "the new top");
    assert.deepEqual([moved.counts.stale, moved.counts.snapshot], [1, 2]);
    assert.equal(client.on("x.top.abc.1").filter(({ type }) => type === "stale").length, 1);
    other.change("ABC", [["asks", "100.5", "8"]]);
    await kept.matches(other.book("ABC"));
    assert.deepEqual([kept.counts.stale, other.attempts.length, next.attempts.length], [0, 1, 1]);
  });

  test("removes a feed with its methods and state, and its subscribers find it again", async (t) => {
    const venue = await startVenue(t, SPOT);
    const hub = await startHub(t, OPEN + feedOf("x", venue));
    const [client, status] = [await follow(t, hub, ["x.book.ABC"]), await watchStatus(t, hub, "x")];
    const copy = client.book("x.book.ABC");
    await copy.matches(venue.book("ABC"));
    assert.equal(await callStatus(hub, "x.Methods"), 200);

    assert.ok(await reconfigure(hub, OPEN));
    await status.reaches("down", /removed from the configuration/);
    await until(() => venue.links.size === 0, "the connection to close");
    assert.equal(await callStatus(hub, "x.Methods"), 404);
    const late = await follow(t, hub, ["x.book.abc", "x.status"]);
    assert.match((await late.first("x.status"))[0].reason, /removed/);
    assert.deepEqual([late.on("x.book.abc"), client.on("x.book.ABC").at(-1).type], [[], "stale"]);

    venue.change("ABC", [["asks", "100.5", "9"]]);
    assert.ok(await reconfigure(hub, OPEN + feedOf("x", venue)));
    await Promise.all([copy, late.book("x.book.abc")].map((book) => book.matches(venue.book("ABC"))));
    await status.reaches("live");
    assert.equal(await callStatus(hub, "x.Methods"), 200);
  });

  test("starts a new feed for those who subscribed before it was there", async (t) => {
    const [venue, hub] = [await startVenue(t, SPOT), await startHub(t, OPEN)];
    const client = await follow(t, hub, ["x.book.ABC", "x.nothing", "demo.trades.*"]);
    assert.ok(await reconfigure(hub, `${OPEN}${feedOf("x", venue)}[[feeds]]\nname = "demo"\nkind = "demo"`));
    await Promise.all([client.book("x.book.ABC").matches(venue.book("ABC")), client.first("demo.trades.btcusdt")]);
  });

  test("with a bad feed or bridge changes nothing", async (t) => {
    const [venue, next, peer] = [await startVenue(t, SPOT), await startVenue(t, SPOT), await startPeer(t)];
    const hub = await startHub(t, OPEN + feedOf("x", venue));
    const copy = (await follow(t, hub, ["x.book.abc"])).book("x.book.abc");
    await copy.matches(venue.book("ABC"));
    for (const [bad, cause] of [
      [feedOf("y", next, 'max_streams = 1\npin = ["trades.a", "trades.b"]'), /feed `y`: cannot pin/],
      [bridgeOf("b", peer, 'outward = [{ from = "x.nothing", to = "a" }]'), /bridge `b`.*no such channel/],
    ]) {
      assert.ok(!(await reconfigure(hub, OPEN + feedOf("x", next) + bad)));
      assert.match(hub.output(), cause);
    }
    venue.change("ABC", [["asks", "100.5", "9"]]);
    await copy.matches(venue.book("ABC"));
    assert.deepEqual([copy.counts.stale, next.attempts.length, peer.sockets.size], [0, 0, 0]);
  });

  test("says which channels no longer fit, and opens them when there is room", async (t) => {
    const venue = await startVenue(t, SPOT);
    const hub = await startHub(t, OPEN + feedOf("x", venue));
    const status = await watchStatus(t, hub, "x");
    const { client } = await listenByMqtt(t, hub, "x/trades/a", "x/trades/b");
    assert.ok(await reconfigure(hub, OPEN + feedOf("x", venue, "max_streams = 1")));
    const { reason } = await status.reaches("live", /could not be opened again: 1 .*limit of 1 streams/);
    const waiting = reason.match(/x\.trades\.(.)/)[1];
    const open = waiting === "a" ? "b" : "a";
    await client.unsubscribeAsync(`x/trades/${open}`);
    await venue.linkWith(venue.streamOf("trades", waiting));
  });

  test("adds a bridge, moves it with what waits in it, and removes it", async (t) => {
    const [old, next] = [await startPeer(t), await startPeer(t)];
    const hub = await startHub(t, ACCESS);
    const statuses = await listen(t, hub, "b.status");
    const reaches = (pattern) => until(() => pattern.test(JSON.stringify(statuses.items.at(-1)?.data)), `the status ${pattern}`);
    assert.ok(await reconfigure(hub, ACCESS + bridgeOf("b", old)));
    await reaches(/"live"/);
    old.stop();
    await reaches(/"down"/);
    for (const text of ["1", "2"]) assert.ok((await hub.publish("b.out.a", text)).ok);

    assert.ok(await reconfigure(hub, ACCESS + bridgeOf("b", next, 'outward = [{ from = "news", to = "a" }]')));
    await hub.publish("news", "3");
    assert.deepEqual(await next.received.take(3), ["1", "2", "3"]);

    assert.ok(await reconfigure(hub, ACCESS));
    await reaches(/"down".*bridge was removed/);
    await until(() => next.sockets.size === 0, "the connection to close");
    assert.doesNotMatch(await (await fetch(`${hub.http}/metrics`)).text(), /upstream_state\{.*"b"|buffered_bytes\{.*"b"/);
  });
});
