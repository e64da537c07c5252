// Methods that clients serve, and methods that an HTTP endpoint answers.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { test } from "node:test";

import { OPEN, startHub } from "./support/hub.js";
import { Inbox } from "./support/inbox.js";
import { post, provider } from "./support/rpc.js";
import { openSgc } from "./support/sgc.js";
import { connect } from "./support/signalr.js";

test("sgc, SignalR and HTTP reach a provider, which learns who called", async (t) => {
  const hub = await startHub(t);
  const [shop, token] = [await provider(t, hub, "shop.Buy"), await hub.token({ sub: "ann", call: ["shop.*"] })];
  const [sgc, { connection }] = [await openSgc(t, hub, { token }), await connect(t, hub)];
  const echo = () => shop.answer(({ name, params, caller }) => ({ result: [name, params, caller] }));
  const answered = async (call, answer) => (await Promise.all([call, answer()]))[0];

  assert.deepEqual((await answered(sgc.ask("shop.Buy", "[1]"), echo)).result, ["shop.Buy", [1], "ann"]);
  assert.deepEqual(await answered(connection.invoke("Call", "shop.Buy", 2), echo), ["shop.Buy", 2, null]);
  assert.deepEqual(await answered(post(hub, "shop.Buy", 3, token), echo), ["shop.Buy", 3, "ann"]);

  const error = { code: 409, message: "sold out", data: { left: 0 } };
  const refuse = () => shop.answer(() => ({ error }));
  assert.deepEqual((await answered(sgc.ask("shop.Buy", ""), refuse)).error, error);
  const response = await answered(fetch(`${hub.http}/api/call`, { method: "POST", body: '{"method":"shop.Buy"}' }), refuse);
  assert.deepEqual([response.status, await response.json()], [422, { error }]);

  const numbers = Array.from({ length: 200 }, (_, number) => number);
  for (const number of numbers) sgc.send("shop.Buy", number);
  assert.deepEqual((await shop.frames.take(200)).map((frame) => JSON.parse(frame).result.params), numbers);
});

test("a silent, departed or unregistered provider gives the caller an error", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[rpc]\ntimeout_seconds = 2`);
  const [silent, leaving] = [await provider(t, hub, "a.Silent"), await provider(t, hub, "a.Leaving")];
  const calls = [post(hub, "a.Silent"), post(hub, "a.Leaving")];
  await leaving.result();
  leaving.socket.terminate();
  assert.match(await calls[1], /^504 outcome unknown: the provider went away/);
  assert.match(await calls[0], /^504 the call timed out/);

  await silent.answer(() => ({ result: "too late" }));
  assert.equal((await silent.ask("sgc@unregister", { name: "a.Silent" })).result.method, "sgc@acknowledgment");
  for (const method of ["a.Silent", "a.Leaving"]) assert.match(await post(hub, method), /^404/);
});

test("one user's connections share a method, and nobody else can take or answer it", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[[rpc.endpoints]]\nprefix = "billing"\nurl = "http://127.0.0.1/never-called"`);
  const pair = [await provider(t, hub, "shop.Buy"), await provider(t, hub, "shop.Buy")];
  const rival = await provider(t, hub, "shop.Buy", "rival");
  assert.match(rival.registered.error.message, /another user serves it/);
  for (const name of ["hub.Echo", "hub.New", "billing.Charge"]) {
    assert.match((await rival.ask("sgc@register", { name })).error.message, /the hub answers that name/);
  }
  const anyone = await openSgc(t, hub);
  assert.match((await anyone.ask("sgc@register", { name: "free.Name" })).error.message, /"\$rpc.free.Name"/);

  await rival.ask("sgc@register", { name: "rival.Own" });
  for (const [index, member] of pair.entries()) {
    const call = post(hub, "shop.Buy");
    const request = await member.result();
    await rival.ask("sgc@answer", { call: request.call, result: "forged" });
    member.send("sgc@answer", { call: request.call, result: index });
    assert.equal(await call, index);
  }
});

test("callers cannot have a provider closed as a slow consumer", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nmessage_bytes = 300_000\noutbox_bytes = 600_000`);
  const [shop, caller] = [await provider(t, hub, "shop.Buy"), await openSgc(t, hub)];
  shop.socket.pause();
  for (let call = 0; call < 60; call++) caller.send("shop.Buy", "x".repeat(250_000), "1");
  assert.match((await caller.next()).error.message, /is not taking calls/);
  shop.socket.resume();
  shop.send("sgc@session");
  while ((await shop.result()).method !== "sgc@session");
});

test("an HTTP endpoint answers the methods under its prefix", async (t) => {
  const requests = new Inbox();
  const server = createServer(async (request, response) => {
    const body = await json(request);
    requests.push({ path: request.url, authorization: request.headers.authorization, body });
    if (!body.params) return response.destroy();
    response.writeHead(body.params.status, { location: "/elsewhere" }).end(body.params.body.repeat(body.params.times ?? 1));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${server.address().port}`;
  const endpoint = (prefix, path) => `\n[[rpc.endpoints]]\nprefix = "${prefix}"\nurl = "${url}${path}"\ntoken = "made-up"`;
  const hub = await startHub(t, OPEN + endpoint("shop", "/shop?key=hidden") + endpoint("shop.admin", "/admin"));

  const params = { status: 200, body: '{"result":[1]}' };
  assert.deepEqual(await post(hub, "shop.Buy", params, await hub.token({ sub: "ann", call: ["#"] })), [1]);
  assert.deepEqual(await requests.next(), {
    path: "/shop?key=hidden",
    authorization: "Bearer made-up",
    body: { jsonrpc: "2.0", id: 1, method: "shop.Buy", params, caller: "ann" },
  });
  assert.equal(await post(hub, "shop.admin.Reset", { status: 200, body: '{"result":null,"error":null}' }), null);
  assert.equal((await requests.next()).path, "/admin");
  assert.match(await post(hub, "shopping.Buy"), /^404/);

  for (const [answer, error] of [
    [{ status: 400, body: '{"error":{"code":7,"message":"no stock"}}' }, /^422 no stock$/],
    [{ status: 500, body: "<html>" }, /^502 .*answered 500/],
    [{ status: 307, body: "" }, /^502 .*answered 307/],
    [{ status: 200, body: "{}" }, /^502 .*no result/],
    [{ status: 200, body: "x", times: 5_000_000 }, /^502 .*larger than/],
    [undefined, /^504 .*broke off/],
  ]) {
    assert.match(await post(hub, "shop.Buy", answer), error);
  }
  for (let call = 0; call < 6; call++) {
    assert.match(await post(hub, "shop.admin.Reset", { status: 500, body: '{"error":{"message":"no"}}' }), /^422/);
  }
  server.close().closeAllConnections();
  assert.match(await post(hub, "shop.admin.Reset", params), /^50[34]/); // It may find a connection that has just closed.
  for (let call = 0; call < 5; call++) await post(hub, "shop.admin.Reset", params);
  assert.match(await post(hub, "shop.admin.Reset", params), /^503 the circuit "rpc.shop.admin" is open/);
  assert.doesNotMatch(hub.output(), /hidden|made-up/);
});

test("an answer that comes after its provider has reconnected goes to no other call", async (t) => {
  const hub = await startHub(t);
  const before = await provider(t, hub, "shop.Buy");
  const lost = post(hub, "shop.Buy", "ann's");
  const { call } = await before.result();
  before.socket.close();
  assert.match(await lost, /^504/);

  const after = await provider(t, hub, "shop.Buy");
  const answered = post(hub, "shop.Buy", "bob's");
  await after.answer(({ params }) => {
    after.send("sgc@answer", { call, result: "ann's" });
    return { result: params };
  });
  assert.equal(await answered, "bob's");
});
