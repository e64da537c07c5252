// RPC routing, over HTTP and SignalR.

import assert from "node:assert/strict";
import { test } from "node:test";

import { OPEN, TOKENS, startHub } from "./support/hub.js";
import { connect } from "./support/signalr.js";

function post(hub, body, token) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  return fetch(`${hub.http}/api/call`, { method: "POST", headers, body });
}

async function assertError(response, status, cause) {
  const { error } = await response.json();
  assert.deepEqual([response.status, error.code], [status, status]);
  assert.match(error.message, cause);
}

test("params and results pass digit for digit", async (t) => {
  const hub = await startHub(t);
  const params = '{"price":0.10000000000000000001,"size":1.50}';
  const response = await post(hub, `{"method":"hub.Echo","params":${params}}`);
  assert.equal(response.headers.get("content-type"), "application/json");
  assert.equal(await response.text(), `{"result":{"caller":null,"params":${params}}}`);
  assert.equal((await (await post(hub, '{"method":"hub.Echo"}')).json()).result.params, null);
});

test("a bad call has a status and a cause", async (t) => {
  const hub = await startHub(t);
  await assertError(await post(hub, '{"method":"hub.Nope"}'), 404, /unknown method "hub.Nope"/);
  await assertError(await post(hub, '{"method":"hub.*"}'), 400, /wildcard/);
  await assertError(await post(hub, '{"method":"hub.Echo","parms":1}'), 400, /unknown field `parms`/);
  await assertError(await post(hub, "{}"), 400, /missing field `method`/);
  await assertError(await post(hub, "hello"), 400, /malformed call/);
});

test("the call grant opens a method, which learns who called", async (t) => {
  const hub = await startHub(t, TOKENS);
  const echo = '{"method":"hub.Echo"}';
  const allowed = await hub.token({ sub: "ann", call: ["hub.*"] });
  const denied = await hub.token({ subscribe: ["#"], publish: ["#"], call: ["other.*"] });
  assert.equal((await (await post(hub, echo, allowed)).json()).result.caller, "ann");
  await assertError(await post(hub, echo), 401, /credentials are required/);
  await assertError(await post(hub, echo, denied), 403, /not allowed to call "hub.Echo"/);
  await assertError(await post(hub, '{"method":"hub.Nope"}', denied), 403, /not allowed/);

  const call = async (token) =>
    (await connect(t, hub, { accessTokenFactory: () => token })).connection.invoke("Call", "hub.Echo");
  assert.equal((await call(allowed)).caller, "ann");
  await assert.rejects(call(denied), /not allowed to call/);
});

test("many calls at once each get their own result, in order", async (t) => {
  const { connection } = await connect(t, await startHub(t));
  const numbers = Array.from({ length: 1000 }, (_, n) => n);
  const results = [];
  await Promise.all(numbers.map((n) => connection.invoke("Call", "hub.Echo", n).then((r) => results.push(r.params))));
  assert.deepEqual(results, numbers);
});

test("a call gives its place back, whether it succeeds or is refused", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[rpc]\ncalls_in_flight = 1\ncalls_per_connection = 1`);
  const { connection } = await connect(t, hub);
  for (const n of [1, 2, 3]) {
    await assert.rejects(connection.invoke("Call", "hub.Nope"), /unknown method/);
    assert.equal((await connection.invoke("Call", "hub.Echo", n)).params, n);
  }
});
