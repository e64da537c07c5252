// Methods that a client on one node serves to callers on any, on real NATS.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { startCluster, untilReady } from "./support/cluster.js";
import { OPEN } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { post, provider } from "./support/rpc.js";
import { openSgc } from "./support/sgc.js";
import { connect } from "./support/signalr.js";

/** A provider of `name` that answers every call with `result`. */
async function steady(t, hub, name, result) {
  const client = await provider(t, hub, name);
  client.socket.on("message", (frame) => client.send("sgc@answer", { call: JSON.parse(frame).result?.call, result }));
  return client;
}

describe("RPC in a cluster", { concurrency: true }, () => {
  test("a call crosses with its caller, its order, its errors and any size", async (t) => {
    const { hubs: [a, b] } = await startCluster(t, { config: `${OPEN}\n[limits]\nmessage_bytes = 4000000` });
    const token = await a.token({ sub: "ann", call: ["shop.*"] });
    const [sgc, { connection }] = [await openSgc(t, a, { token }), await connect(t, a)];
    const shop = await provider(t, b, "shop.Buy");
    const echo = () => shop.answer(({ params, caller }) => ({ result: [params, caller] }));
    const answered = async (call, answer) => (await Promise.all([call, answer()]))[0];

    assert.deepEqual(await answered(post(a, "shop.Buy", 3, token), echo), [3, "ann"]);
    assert.deepEqual(await answered(connection.invoke("Call", "shop.Buy", 2), echo), [2, null]);
    const large = "é".repeat(1_500_000);
    assert.deepEqual(await answered(post(a, "shop.Buy", large), echo), [large, null]);
    const error = { code: 409, message: "sold out", data: { left: 0 } };
    assert.deepEqual((await answered(sgc.ask("shop.Buy", ""), () => shop.answer(() => ({ error })))).error, error);

    const numbers = Array.from({ length: 500 }, (_, number) => number);
    for (const number of numbers) sgc.send("shop.Buy", number);
    assert.deepEqual((await shop.frames.take(500)).map((frame) => JSON.parse(frame).result.params), numbers);

    assert.match((await provider(t, a, "shop.Buy", "rival")).registered.error.message, /another user serves it/);
    await shop.ask("sgc@unregister", { name: "shop.Buy" });
    assert.match(await post(a, "shop.Buy"), /^404 /);
  });

  test("providers take turns, and a killed node's calls fail at once or go to another", async (t) => {
    const { hubs: [a, b, c] } = await startCluster(t, { hubs: 3 });
    for (const [hub, name] of [[a, "a"], [b, "b1"], [b, "b2"], [c, "c"]]) await steady(t, hub, "who.Is", name);
    const round = async () => (await Promise.all([1, 2, 3, 4].map(() => post(a, "who.Is")))).sort().join();
    await until(async () => (await round()) === "a,b1,b2,c", "one call for each provider");

    const silent = await provider(t, b, "a.Silent");
    const call = post(a, "a.Silent");
    await silent.result();
    await b.kill();
    assert.match(await call, /^504 outcome unknown: node \w+ has stopped answering/);
    assert.match(await round(), /^[ac,]+$/);
    assert.match(await post(c, "a.Silent"), /^(503 .*has gone|404 )/);
  });

  test("without NATS, a node's own providers go on and the others' are refused", async (t) => {
    const { hubs: [a, b] } = await startCluster(t, { config: `${OPEN}\n[rpc]\ntimeout_seconds = 4` });
    for (const [hub, name] of [[a, "a"], [b, "b"]]) await steady(t, hub, "who.Is", name);
    await steady(t, b, "far.Away", "b");
    await provider(t, b, "a.Silent");
    assert.match(await post(a, "a.Silent"), /^504 the call timed out/);

    a.cut();
    await untilReady(a, false);
    await steady(t, a, "new.Here", "a");
    for (const method of ["who.Is", "who.Is", "new.Here"]) assert.equal(await post(a, method), "a");
    assert.match(await post(a, "far.Away"), /^503 the cluster is unavailable/);
    a.mend();
    await until(async () => (await post(b, "new.Here")) === "a", "the provider to be found");
  });
});
