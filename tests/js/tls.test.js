// TLS on each listener, with real clients.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { get } from "node:https";
import { createConnection } from "node:net";
import { json } from "node:stream/consumers";
import { test } from "node:test";
import { connect as connectTls } from "node:tls";
import { promisify } from "node:util";

import { BINARY, OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { connect as connectMqtt, tcpPort } from "./support/mqtt.js";
import { reload } from "./support/reload.js";
import { openSocket } from "./support/socket.js";
import { authority } from "./support/tls.js";

const LISTENERS = `${OPEN}\n[mqtt]\ntcp_listen = "127.0.0.1:0"\n[stomp]\ntcp_listen = "127.0.0.1:0"\n`;
const wirehub = (...flags) => promisify(execFile)(BINARY, flags);

async function servedName(port, ca) {
  const socket = connectTls({ host: "127.0.0.1", port, ca });
  await once(socket, "secureConnect");
  const name = socket.getPeerCertificate().subject.CN;
  socket.destroy();
  return name;
}

test("messages cross WebSocket, MQTT, STOMP and the command line, all over TLS", async (t) => {
  const { ca, caFile, toml } = await authority(t);
  const hub = await startHub(t, LISTENERS + toml);
  const web = await connectMqtt(t, hub, { ca });
  const native = await connectMqtt(t, hub, { url: `mqtts://127.0.0.1:${await tcpPort(hub, "mqtt")}`, ca, maxVersion: "TLSv1.2" });
  for (const client of [web, native]) await client.subscribeAsync("a");
  const [stomp, heard] = [connectTls({ host: "127.0.0.1", port: await tcpPort(hub, "stomp"), ca }), new Inbox()];
  t.after(() => stomp.destroy());
  stomp.setEncoding("utf8").on("data", heard.push).on("error", () => {});
  stomp.write("CONNECT\naccept-version:1.2\n\n\0SEND\ndestination:/topic/a\nreceipt:r\n\nfrom stomp\0");
  await until(() => heard.items.join("").includes("RECEIPT"), "the receipt");

  const remote = ["--url", hub.ws, "--ca", caFile];
  await wirehub("pub", "a", "from the shell", "--retain", ...remote);
  for (const { inbox } of [web, native]) {
    assert.deepEqual((await inbox.take(2)).map(({ payload }) => String(payload)), ["from stomp", "from the shell"]);
  }
  assert.equal(JSON.parse((await wirehub("sub", "a", "-n", "1", ...remote)).stdout).data, "from the shell");
  await assert.rejects(wirehub("call", "no.such", ...remote), /\(404 Not Found\)/);
  await assert.rejects(wirehub("pub", "a", "x", "--url", hub.http), /cannot reach a hub/);
  await assert.rejects(wirehub("pub", "a", "x", "--url", `127.0.0.1:${hub.port}`), /this port speaks TLS/);
});

test("a reader that has paused gets the last bytes too", async (t) => {
  const { ca, toml } = await authority(t);
  const hub = await startHub(t, `${OPEN}\n[server]\necho = true\n${toml}`);
  const { socket, frames } = await openSocket(t, `${hub.ws}/echo`, [], { ca });
  for (const length of [3_000_001, 400_000, 70_000]) {
    socket.pause();
    const text = "x".repeat(length);
    for (let copy = 0; copy < 3; copy++) await new Promise((resolve) => socket.send(text, resolve));
    socket.resume();
    assert.deepEqual((await frames.take(3)).map((frame) => frame.length), [length, length, length]);
  }
});

test("a new certificate is taken up while connections stay, and a bad pair is not", async (t) => {
  const { ca, files, toml, issue, install } = await authority(t);
  const hub = await startHub(t, LISTENERS + toml);
  const client = await connectMqtt(t, hub, { ca });
  const second = await issue("second");

  await install({ certificate: second.certificate });
  await until(() => /old one stays.*not the key of the first certificate/.test(hub.output()), "the complaint");
  assert.equal(await servedName(hub.port, ca), "first");
  await install({ key: second.key });
  await until(async () => (await servedName(await tcpPort(hub, "mqtt"), ca)) === "second", "the new certificate");

  const third = await issue("third");
  await install({ ...third, certificate: third.certificate + ca.slice(0, 200) });
  assert.match(await reload(hub, LISTENERS + toml), /cannot reload.*tls\.certificate: the file's PEM is damaged or cut short/);
  assert.equal(await servedName(hub.port, ca), "second");

  // As Windows saves them, and under other names.
  await writeFile(`${files.certificate}.new`, `\uFEFF${third.certificate.replaceAll("\n", "\r\n")}`);
  await writeFile(`${files.key}.new`, `\uFEFF${third.key}`, "utf16le");
  await reload(hub, LISTENERS + toml.replaceAll(".pem", ".pem.new"));
  assert.equal(await servedName(hub.port, ca), "third");

  assert.match(await reload(hub, LISTENERS), /need a restart.*tls\.certificate/);
  await client.subscribeAsync("still/here");
  assert.ok(!hub.output().includes(third.key.split("\n")[1]));
});

test("a listener may stay plain, and a handshake that is half sent times out", async (t) => {
  const { toml } = await authority(t);
  const hub = await startHub(t, `${LISTENERS}${toml}listeners = ["mqtt"]\n[limits]\nhandshake_seconds = 1`);
  const socket = createConnection(await tcpPort(hub, "mqtt"), "127.0.0.1");
  socket.write(Buffer.from([22, 3, 1, 2, 0, 1]));
  assert.deepEqual(await socket.toArray(), []);
  assert.match(hub.output(), /on http:\/\/.*mqtt is listening on tls:.*stomp is listening on tcp:/s);
});

test("`check` names what is wrong with a certificate or a key", async (t) => {
  const { files, toml, issue, install } = await authority(t);
  const [pair, file] = [await issue("pair"), `${files.key}.toml`];
  await writeFile(file, toml);
  for (const [fault, expected] of [
    [{ certificate: pair.key }, /line 2: tls\.certificate: the file holds no certificate/],
    [{ key: pair.key.slice(0, 100) }, /line 3: tls\.key: the file holds no whole private key/],
    [{ key: pair.key.replaceAll("PRIVATE", "ENCRYPTED PRIVATE") }, /line 3: tls\.key: the key has a passphrase/],
  ]) {
    await install({ ...pair, ...fault });
    await assert.rejects(wirehub("check", "--config", file), expected);
  }
});

test("WebRTC's clients are given addresses with TLS", async (t) => {
  const { ca, toml } = await authority(t);
  const hub = await startHub(t, `${OPEN}\n[apprtc]\n${toml}`);
  const [response] = await once(get(`${hub.http}/params`, { ca }), "response");
  const params = await json(response);
  assert.deepEqual([params.wss_url, params.wss_post_url], [`${hub.ws}/apprtc`, `${hub.http}/apprtc`]);
});

test("a key that is given in place of its path is not quoted", async (t) => {
  const { files, issue } = await authority(t);
  const [{ key }, file] = [await issue("pair"), `${files.key}.toml`];
  for (const place of [`[tls]\ncertificate = '${files.certificate}'\nkey`, "[cluster]\ntls_key_file"]) {
    for (const text of [key, btoa(key)]) {
      await writeFile(file, `${place} = ${JSON.stringify(text)}`);
      await assert.rejects(wirehub("check", "--config", file), /key(_file)?: expected the path of a file, and not what the file holds\n$/);
    }
  }
});
