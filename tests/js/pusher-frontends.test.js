// Pusher as applications use it: through Laravel Echo, from a browser, and as the manual shows.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import Echo from "laravel-echo";
import Pusher from "pusher-js";

import { openPage, servePage } from "./support/browser.js";
import { ROOT, startHub } from "./support/hub.js";
import { Inbox } from "./support/inbox.js";
import { address, App, appConfig, serve, startApp } from "./support/pusher.js";

/** An application's authorization endpoint. The last part of the path is the user's id. */
function serveAuth(t, app) {
  return serve(t, (request, body, response) => {
    const { socket_id, channel_name } = Object.fromEntries(new URLSearchParams(body));
    const id = request.url.split("/").pop();
    const member = channel_name?.startsWith("presence-") ? { user_id: id, user_info: { id } } : undefined;
    response.setHeader("access-control-allow-origin", "*");
    response.end(socket_id && JSON.stringify(app.sdk.authorizeChannel(socket_id, channel_name, member)));
  });
}

for (const broadcaster of ["pusher", "reverb"]) {
  test(`Laravel Echo listens, joins and whispers as "${broadcaster}"`, async (t) => {
    const app = await startApp(t, "client_events = true");
    const auth = await serveAuth(t, app);
    const [alice, bob] = ["alice", "bob"].map((id) => {
      const options = { ...address(app.hub), authEndpoint: `${auth}/${id}`, withoutInterceptors: true };
      const echo = new Echo({ broadcaster, Pusher, key: app.key, ...options });
      t.after(() => echo.disconnect());
      return echo;
    });
    const heard = new Inbox();
    const note = (what) => (data) => heard.push([what, data]);

    for (const [kind, name] of [["channel", "orders.1"], ["private", "private-orders.1"]]) {
      await new Promise((resolve) => alice[kind]("orders.1").listen("Shipped", note(kind)).subscribed(resolve));
      await app.sdk.trigger(name, "App\\Events\\Shipped", { own: true }, { socket_id: alice.socketId() });
      await app.sdk.trigger(name, "App\\Events\\Shipped", { id: 1 });
      assert.deepEqual(await heard.next(), [kind, { id: 1 }]);
    }

    const room = alice.join("room").here(note("here")).joining(note("joining")).leaving(note("leaving"));
    room.listenForWhisper("typing", note("whisper"));
    assert.deepEqual(await heard.next(), ["here", [{ id: "alice" }]]);
    await new Promise((resolve) => bob.join("room").here(resolve));
    bob.join("room").whisper("typing", { busy: true });
    bob.leave("room");
    assert.deepEqual(await heard.take(3), [
      ["joining", { id: "bob" }],
      ["whisper", { busy: true }],
      ["leaving", { id: "bob" }],
    ]);
  });
}

test("pusher-js connects from an allowed origin in Chromium, and from no other", async (t) => {
  const [allowed, other] = [await servePage(t), await servePage(t)];
  const app = new App(t, await startHub(t, `server.allowed_origins = ["${allowed}"]${appConfig()}`));
  const channelAuthorization = { endpoint: `${await serveAuth(t, app)}/alice` };
  const script = join(import.meta.dirname, "../../node_modules/pusher-js/dist/web/pusher.js");
  const page = await openPage(t, allowed, [script]);

  await page.evaluate((options) => {
    window.room = new window.Pusher("app-key", options).subscribe("presence-room");
    window.room.bind("note", (data) => (window.note = data));
  }, { ...address(app.hub), channelAuthorization });
  await page.waitForFunction(() => window.room.subscribed);
  await app.sdk.trigger("presence-room", "note", { text: '<b>"é"</b>' });
  await page.waitForFunction(() => window.note);
  assert.deepEqual(await page.evaluate(() => [window.room.members.me.id, window.note.text]), ["alice", '<b>"é"</b>']);

  await page.goto(other);
  const outcome = await page.evaluate((url) => {
    const socket = new WebSocket(url);
    return new Promise((resolve) => (socket.onopen = socket.onerror = ({ type }) => resolve(type)));
  }, `${app.hub.ws}/app/app-key?protocol=7`);
  assert.equal(outcome, "error");
});

test("the manual's snippet runs against the example configuration", async (t) => {
  const read = (path) => readFile(join(ROOT, path), "utf8");
  const hub = await startHub(t, await read("config/pusher.toml"));
  const snippet = (await read("docs/pusher.md")).match(/```js\n(.*?)```/s)[1].replace("8080", hub.port);
  const flags = ["--input-type=module", "--eval", snippet];
  const { stdout } = await promisify(execFile)(process.execPath, flags, { cwd: import.meta.dirname, timeout: 60_000 });
  assert.equal(stdout, "Hello\n");
});
