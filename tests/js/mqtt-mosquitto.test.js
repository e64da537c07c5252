// MQTT over TCP, with Mosquitto's command-line clients.

import assert from "node:assert/strict";
import { execFile, spawnSync } from "node:child_process";
import { test } from "node:test";
import { promisify } from "node:util";

import { OPEN, startHub } from "./support/hub.js";
import { connect, tcpPort, texts } from "./support/mqtt.js";

const skip = spawnSync("mosquitto_sub", ["--help"]).error && "Mosquitto's clients are not installed";

/** A hub, and a function that runs `mosquitto_NAME` against it and resolves to the lines printed. */
async function setUp(t, version, settings = "") {
  const hub = await startHub(t, `${OPEN}\n[mqtt]\ntcp_listen = "127.0.0.1:0"\n${settings}`);
  const common = ["-h", "127.0.0.1", "-p", String(await tcpPort(hub, "mqtt")), "-V", version];
  const run = async (name, flags) => {
    const { stdout } = await promisify(execFile)(`mosquitto_${name}`, [...common, ...flags.split(" ")], { timeout: 60_000 });
    return stdout.split("\n").slice(0, -1);
  };
  return { hub, run };
}

for (const version of ["31", "311", "5"]) {
  test(`Mosquitto's clients have sessions, groups and retained messages in version ${version}`, { skip }, async (t) => {
    const { run } = await setUp(t, version);
    await run("sub", "-c -i own -q 2 -t a/# -E");
    await run("sub", "-c -i member -q 1 -t $share/g/a/1 -E");
    for (const qos of [0, 1, 2]) await run("pub", `-q ${qos} -t a/${qos} -m hi`);
    assert.deepEqual(await run("sub", "-c -i own -q 2 -t a/# -C 2 -F %t:%q:%p"), ["a/1:1:hi", "a/2:2:hi"]);
    assert.deepEqual(await run("sub", "-c -i member -q 1 -t $share/g/a/1 -C 1 -F %t"), ["a/1"]);

    await run("pub", "-q 2 -r -t b -m kept");
    assert.deepEqual(await run("sub", "-q 2 -t b -C 1 -F %r:%q:%p"), ["1:2:kept"]);
  });
}

test("mosquitto_rr gets its answer", { skip }, async (t) => {
  const { hub, run } = await setUp(t, "5");
  const responder = await connect(t, hub);
  await responder.subscribeAsync("ask");
  const answer = run("rr", "-t ask -e answers -m ping");
  const request = await responder.inbox.next();
  responder.publish(request.properties.responseTopic, `${texts([request])} pong`);
  assert.deepEqual(await answer, ["ping pong"]);
});

test("control characters in a property are forwarded unaltered", async (t) => {
  const { hub } = await setUp(t, "5");
  const client = await connect(t, hub);
  await client.subscribeAsync("a");
  await client.publishAsync("a", "hi", { properties: { userProperties: { trace: "one\r\n\ttwo" } } });
  assert.equal((await client.inbox.next()).properties.userProperties.trace, "one\r\n\ttwo");
});

test("with omit_control_characters, no publisher's header makes mosquitto_sub hang up", { skip }, async (t) => {
  const { hub, run } = await setUp(t, "5", "omit_control_characters = true");
  const publisher = await connect(t, hub);
  for (const character of "\t\n\u001f\u007f\u009f\uFDD0\uFFFF\u{10FFFE}") {
    const text = `a${character}`;
    const headers = { [text]: "1", value: text, plain: "é" };
    await hub.publish("http", "hi", { retain: true, event: text, contentType: text, headers });
    await publisher.publishAsync("mqtt", "hi", { qos: 1, retain: true, properties: { contentType: text, userProperties: headers } });
    assert.deepEqual(await run("sub", "-t http -t mqtt -C 2 -F %C|%P|%p"), ["|plain:é|hi", "|plain:é|hi"], JSON.stringify(text));
  }
});
