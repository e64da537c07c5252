// Microsoft's SignalR client in Chromium, on a page from another origin.

import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";

import { openPage, servePage } from "./support/browser.js";
import { TOKENS, startHub } from "./support/hub.js";
import { VARIANTS } from "./support/signalr.js";

const SCRIPTS = [
  "@microsoft/signalr/dist/browser/signalr.js",
  "@microsoft/signalr-protocol-msgpack/dist/browser/signalr-protocol-msgpack.js",
].map((name) => createRequire(import.meta.url).resolve(name));

/** Runs in the page. */
async function roundTrip({ url, token, transport, format, data, skipNegotiation }) {
  const { signalR } = globalThis;
  const options = { transport: signalR.HttpTransportType[transport], accessTokenFactory: () => token, skipNegotiation };
  const connection = new signalR.HubConnectionBuilder()
    .withUrl(url, { ...options, headers: { "x-application": "test" } })
    .withHubProtocol(format === "JSON" ? new signalR.JsonHubProtocol() : new signalR.protocols.msgpack.MessagePackHubProtocol())
    .build();
  const heard = new Promise((resolve) => connection.on("message", (_channel, value) => resolve(value)));
  await connection.start();
  await connection.invoke("Subscribe", "a");
  await connection.invoke("Publish", "a", data);
  const value = await heard;
  await connection.stop();
  return value;
}

test("an allowed page uses every transport, and another page none", async (t) => {
  const origin = await servePage(t);
  const allowing = (allowed) => startHub(t, `[server]\nallowed_origins = ["${allowed}"]\n${TOKENS}`);
  const [hub, strangersHub] = [await allowing(origin), await allowing("https://app.example.com")];
  const page = await openPage(t, origin, SCRIPTS);
  const token = await hub.token({ subscribe: ["a"], publish: ["a"] });
  const data = { text: 'a "quote",\na new line, and héllo 🌍' };

  const direct = { transport: "WebSockets", format: "JSON", skipNegotiation: true };
  for (const variant of [...VARIANTS, direct]) {
    const visit = ({ http }) => page.evaluate(roundTrip, { url: `${http}/signalr`, token, data, ...variant });
    assert.deepEqual(await visit(hub), data, JSON.stringify(variant));
    await assert.rejects(visit(strangersHub), /Failed to complete negotiation|WebSocket failed to connect/);
  }
});
