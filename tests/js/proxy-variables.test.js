// What the hub sends unencrypted to its operator's own servers goes to no proxy that the environment names.

import assert from "node:assert/strict";
import { test } from "node:test";

import { WebSocket } from "ws";

import { OPEN, startHub } from "./support/hub.js";
import { Inbox } from "./support/inbox.js";
import { call, standIn } from "./support/links.js";

test("an RPC endpoint and a webhook over http are reached directly, and need no root certificates", async (t) => {
  const asked = new Inbox();
  const named = (name) => standIn(t, { answer: (_, { pathname }) => (asked.push(`${name} ${pathname}`), [200, { result: 1 }]) });
  const [app, proxy] = [await named("app"), await named("proxy")];
  const config = `${OPEN}webhook_url = "${app.http}/webhook"\n[[rpc.endpoints]]\nprefix = "b"\nurl = "${app.http}/rpc"`;
  const env = { HTTP_PROXY: proxy.http, ALL_PROXY: proxy.http, NO_PROXY: "", no_proxy: "", SSL_CERT_FILE: "/dev/null", SSL_CERT_DIR: "" };
  const hub = await startHub(t, config, { env });

  await call(hub, "Method", {});
  const socket = new WebSocket(`${hub.ws}/app/app-key?protocol=7`).on("error", () => {});
  t.after(() => socket.terminate());
  socket.once("message", () => socket.send(JSON.stringify({ event: "pusher:subscribe", data: { channel: "a" } })));
  assert.deepEqual(await asked.take(2), ["app /rpc", "app /webhook"]);
});
