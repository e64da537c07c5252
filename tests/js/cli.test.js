// The command line, and the HTTP API behind `pub` and `sub`.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, readdirSync } from "node:fs";
import { get } from "node:http";
import { join } from "node:path";
import { test } from "node:test";

import { PROTOCOLS, connect } from "./support/clients.js";
import { BINARY, ROOT, TOKENS, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";

function wirehub(command, variables = {}) {
  return new Promise((resolve) => {
    execFile(BINARY, command, { env: { ...process.env, ...variables } }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}

test("with no configuration the hub says how to connect, and has a demo market", async (t) => {
  const hub = await startHub(t, null);
  await until(() => hub.output().includes("wirehub sub demo.trades.btcusdt"), "the banner");
  const { stdout } = await wirehub(["sub", "demo.trades.btcusdt", "--count", "2", "--url", hub.http]);
  const trades = stdout.trim().split("\n").map((line) => JSON.parse(line).data);
  assert.deepEqual(trades.map(({ symbol }) => symbol), ["BTCUSDT", "BTCUSDT"]);

  for (const protocol of PROTOCOLS) {
    const client = await connect(t, hub, protocol);
    await client.subscribe("demo.trades.btcusdt");
    assert.equal((await client.messages.next()).data.symbol, "BTCUSDT");
  }
  assert.equal((await hub.publish("demo.trades.btcusdt", "a forged price")).status, 403);

  const rebound = await new Promise((resolve) => get(`${hub.http}/healthz`, { headers: { host: "hub.example" } }, resolve));
  assert.equal(rebound.resume().statusCode, 403);
});

test("with no configuration the hub refuses any address but loopback", async () => {
  const { code, stderr } = await wirehub(["--listen", "0.0.0.0:0"]);
  assert.equal(code, 1);
  assert.match(stderr, /--listen: server.listen: .* not loopback/);
});

test("sub prints what pub sends, one object a line", async (t) => {
  const hub = await startHub(t, TOKENS);
  const token = await hub.token({ subscribe: ["a.#"], publish: ["a.#"] });
  const remote = ["--url", hub.ws, "--token", token];
  await wirehub(["pub", "a.text", 'two\r\n"lines"', "--retain", "--event", "said", ...remote]);
  await wirehub(["pub", "a.json", '{\n"price": 1.10\n}', "--retain", ...remote]);
  assert.equal(
    (await wirehub(["sub", "a.*", "-n", "2", ...remote])).stdout,
    '{"channel":"a.text","data":"two\\r\\n\\"lines\\"","event":"said","retained":true}\n' +
      '{"channel":"a.json","data":{"price": 1.10},"retained":true}\n',
  );

  const refused = await wirehub(["sub", "b", ...remote]);
  assert.deepEqual([refused.code, refused.stderr], [1, 'error: not allowed to subscribe to "b" (403 Forbidden)\n']);
});

test("a bad request gets its status and cause", async (t) => {
  const hub = await startHub(t);
  for (const [path, body, status, cause] of [
    ["/api/publish", "{", 400, /EOF/],
    ["/api/publish", '{"channel":"a"}', 400, /missing field `data`/],
    ["/api/publish", '{"channel":"a","data":1,"retian":true}', 400, /unknown field `retian`/],
    ["/api/publish", '{"channel":"a.*","data":1}', 400, /wildcard/],
    ["/api/publish", '{"channel":"private-a","data":1}', 403, /not allowed/],
    ["/api/publish", "x".repeat(5 << 20), 413, /limit of 4194304 bytes/],
    ["/api/publish", '\uFEFF{"channel":"a\u0085","data":1}', 400, /control character/],
    ["/api/publish", undefined, 405, /method/],
    ["/api/subscribe", undefined, 400, /name a channel/],
    ["/mqtt", undefined, 426, /WebSocket/],
    ["/echo", undefined, 404, /nothing/],
  ]) {
    const response = await fetch(hub.http + path, { method: body ? "POST" : "GET", body });
    assert.equal(response.status, status, path);
    assert.match((await response.json()).error.message, cause);
  }
  for (const path of ["/healthz", "/readyz"]) assert.equal((await fetch(hub.http + path)).status, 200);
});

test("every example in config/ is valid", async () => {
  const files = readdirSync(join(ROOT, "config")).filter((name) => name.endsWith(".toml"));
  assert.ok(files.length > 0);
  for (const file of files.map((name) => join(ROOT, "config", name))) {
    const names = [...readFileSync(file, "utf8").matchAll(/\$\{(\w+)\}/g)].map((match) => match[1]);
    const variables = Object.fromEntries(names.map((name) => [name, "made-up"]));
    assert.deepEqual(await wirehub(["check", "--config", file], variables), { code: 0, stdout: `${file} is valid\n`, stderr: "" });
  }
});
