// Clients' addresses behind a proxy, and the recipe for nginx.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createConnection } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import tls from "node:tls";

import { OPEN, ROOT, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { tcpPort } from "./support/mqtt.js";
import { startNginx } from "./support/nginx.js";
import { reload } from "./support/reload.js";
import { connect as connectSignalR, VARIANTS } from "./support/signalr.js";
import { openSocket } from "./support/socket.js";
import { authority } from "./support/tls.js";

const TRUSTING = `${OPEN}\n[proxies]\ntrusted = ["localhost", "10.0.0.0/8"]\n`;

/** The address that the hub logs for the connection that `offend` has it close. */
async function loggedPeer(hub, offend) {
  const start = hub.output().length;
  await offend();
  return until(() => hub.output().slice(start).match(/connection closed.* peer=(\S+):\d+ /)?.[1], "the log");
}

const seenAs = (t, hub, url, forwarded, options) =>
  loggedPeer(hub, async () => {
    const { socket } = await openSocket(t, `${url}/stomp`, [], { headers: { "x-forwarded-for": forwarded }, ...options });
    socket.send("NONSENSE\n\n\0");
  });

test("X-Forwarded-For is read from the right, and only from a trusted peer", async (t) => {
  const hub = await startHub(t);
  assert.equal(await seenAs(t, hub, hub.ws, "192.0.2.1"), "127.0.0.1");
  await reload(hub, TRUSTING);
  for (const [forwarded, expected] of [
    ["192.0.2.1", "192.0.2.1"],
    ["192.0.2.66, 192.0.2.1:4711, 10.1.1.1", "192.0.2.1"],
    [["192.0.2.66", "::ffff:192.0.2.1", "10.1.1.1"], "192.0.2.1"],
    ["é, [2001:db8::1]", "[2001:db8::1]"],
    ["192.0.2.66, unknown, 10.1.1.1", "10.1.1.1"],
    ["", "127.0.0.1"],
  ]) {
    assert.equal(await seenAs(t, hub, hub.ws, forwarded), expected);
  }
});

test("a trusted peer names its client with the PROXY protocol", async (t) => {
  const config = `${TRUSTING}proxy_protocol = ["stomp"]\n[stomp]\ntcp_listen = "127.0.0.1:0"`;
  const hub = await startHub(t, config);
  const port = await tcpPort(hub, "stomp");
  const send = async (header) => {
    const socket = createConnection(port, "127.0.0.1").on("error", () => {});
    socket.write(Buffer.concat([Buffer.from(header), Buffer.from("NONSENSE AT SOME LENGTH\n\n\0")]));
    return (await socket.toArray().catch(() => [])).join("");
  };
  const binary = (hex) => Buffer.from(`0d0a0d0a000d0a515549540a${hex.replaceAll(" ", "")}`, "hex");
  const line = "PROXY TCP4 192.0.2.1 192.0.2.2 4711 61613\r\n";
  for (const [header, expected] of [
    [line, "192.0.2.1"],
    ["PROXY TCP6 2001:db8::1 ::1 4711 61613\r\n", "[2001:db8::1]"],
    ["PROXY UNKNOWN\r\n", "127.0.0.1"],
    [binary("21 11 0010 c0000203 c0000202 1267 f0ad 04000100"), "192.0.2.3"],
    [binary(`21 21 0024 20010db8${"0".repeat(23)}2 ${"0".repeat(32)} 1267 f0ad`), "[2001:db8::2]"],
    [binary("20 00 0000"), "127.0.0.1"],
  ]) {
    assert.equal(await loggedPeer(hub, () => send(header)), expected);
  }
  for (const header of ["", `PROXY ${"x".repeat(200)}`, binary("21 11 0002 c000")]) assert.equal(await send(header), "");

  await reload(hub, config.replace('"localhost", ', ""));
  assert.equal(await loggedPeer(hub, () => send(line)), "127.0.0.1");
});

test("the recipe for nginx carries every transport, and the client's address", async (t) => {
  const [hub, { ca, files }] = [await startHub(t, TRUSTING.replace("localhost", "127.0.0.1")), await authority(t)];
  const { port, output } = await startNginx(t, (address) =>
    readFileSync(join(ROOT, "config/nginx/wirehub.conf"), "utf8")
      .replace("127.0.0.1:8080", `127.0.0.1:${hub.port}`)
      .replace("listen 443", `listen ${address}`)
      .replace("/etc/ssl/wirehub/chain.pem", files.certificate)
      .replace("/etc/ssl/wirehub/key.pem", files.key),
  );
  // SignalR's client has no option for an authority.
  const connect = tls.connect;
  t.mock.method(tls, "connect", (options, ...rest) => connect({ ...options, ca }, ...rest));
  const front = { http: `https://127.0.0.1:${port}` };

  for (const variant of VARIANTS.filter(({ format }) => format === "JSON")) {
    const { connection, messages } = await connectSignalR(t, front, variant);
    await connection.invoke("Subscribe", "a");
    for (const text of ["short", "x".repeat(2_000_000)]) {
      await connection.invoke("Publish", "a", text);
      assert.ok((await messages.next()).data === text, variant.transport);
    }
    await connection.stop();
  }
  assert.equal((await fetch(`${front.http}/metrics`)).status, 404);
  const options = { localAddress: "127.0.0.2" };
  assert.equal(await seenAs(t, hub, `wss://127.0.0.1:${port}`, "192.0.2.66", options), "127.0.0.2");

  hub.child.kill("SIGKILL");
  await hub.exited;
  // nginx logs before it answers, so the second answer follows whatever it logged for the first.
  for (const path of ["sgc?access_token=made-up", "healthz"]) assert.equal((await fetch(`${front.http}/${path}`)).status, 502);
  assert.doesNotMatch(output(), /made-up/);
});
