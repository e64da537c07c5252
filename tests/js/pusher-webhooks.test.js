// Pusher's webhooks, checked by the Node SDK.

import assert from "node:assert/strict";
import { test } from "node:test";

import { Inbox, until } from "./support/inbox.js";
import { serve, startApp, subscribe } from "./support/pusher.js";

/** An app whose receiver answers each request with the status that `answer` resolves to. */
async function hookedApp(t, settings = "", answer = () => 200) {
  const [events, batches] = [new Inbox(), new Inbox()];
  const url = await serve(t, async (request, rawBody, response) => {
    // `getEvents` throws unless the key, the content type and the signature are right.
    const batch = app.sdk.webhook({ headers: request.headers, rawBody }).getEvents();
    batches.push(batch);
    response.statusCode = await answer();
    if (response.statusCode === 200) batch.forEach(events.push);
    response.end();
  });
  const app = await startApp(t, `webhook_url = "${url}/hook?token=hush"\n${settings}`);
  return { app, events, batches };
}

const occupied = (channel) => ({ name: "channel_occupied", channel });

test("every kind of event is told, in order", async (t) => {
  const { app, events } = await hookedApp(t, 'prefix = "shop"\nclient_events = true\nsubscription_count = true');
  const client = await app.connect({ member: { user_id: "u1" } });
  const channel = "presence-cache-a";
  (await subscribe(client, channel)).trigger("client-wave", { n: 1 });
  client.unsubscribe(channel);
  await subscribe(client, "news");
  const { socket_id } = client.connection;
  assert.deepEqual(await events.take(8), [
    occupied(channel),
    { name: "member_added", channel, user_id: "u1" },
    { name: "cache_miss", channel },
    { name: "client_event", channel, event: "client-wave", data: '{"n":1}', socket_id, user_id: "u1" },
    { name: "member_removed", channel, user_id: "u1" },
    { name: "channel_vacated", channel },
    occupied("news"),
    { name: "subscription_count", channel: "news", subscription_count: 1 },
  ]);
});

for (const [ending, end] of [
  ["whose socket breaks", (bare) => bare.socket.terminate()],
  ["of a hub that stops", (_, hub) => hub.child.kill("SIGTERM")],
]) {
  test(`a member ${ending} is removed`, async (t) => {
    const { app, events } = await hookedApp(t);
    const [bare, channel] = [await app.connectBare(), "presence-a"];
    bare.send("pusher:subscribe", { channel, ...app.sdk.authorizeChannel(bare.id, channel, { user_id: "u1" }) });
    await events.take(2);
    end(bare, app.hub);
    assert.deepEqual(await events.take(2), [
      { name: "member_removed", channel, user_id: "u1" },
      { name: "channel_vacated", channel },
    ]);
  });
}

test("a refused request is sent again, and the log keeps the URL to itself", async (t) => {
  const statuses = [500];
  const { app, events, batches } = await hookedApp(t, "", () => statuses.shift() ?? 200);
  const client = await app.connect();
  await subscribe(client, "a");
  await batches.next();
  await subscribe(client, "b");
  assert.deepEqual(await events.take(2), [occupied("a"), occupied("b")]);
  await until(() => /webhook.*500/.test(app.hub.output()), "the failure to be logged");
  assert.doesNotMatch(app.hub.output(), /hush/);
});

test("a receiver that hangs holds up nobody, and then gets one batch", async (t) => {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const { app, batches } = await hookedApp(t, "", () => released);
  const client = await app.connect();
  await subscribe(client, "first");
  await batches.next();

  const names = Array.from({ length: 50 }, (_, n) => `c${n}`);
  const channels = await Promise.all(names.map((name) => subscribe(client, name)));
  await app.sdk.trigger(names, "e", 1);
  for (const channel of channels) assert.deepEqual(await channel.events.next(), ["e", 1]);
  release(200);
  assert.deepEqual(await batches.next(), names.map(occupied));
});
