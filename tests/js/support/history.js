// What the tests of history and of the store share.

import assert from "node:assert/strict";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { OPEN } from "./hub.js";
import { Inbox } from "./inbox.js";

export const RULES = `${OPEN}
[[channels]]
match = "disk.#"
durable = true

[[channels]]
match = "memory.#"
history = 100_000

[[channels]]
match = "short.#"
history = 3
`;

/** A folder that lasts until the test `t` ends, and a configuration whose store is `data` inside it. */
export async function lastingFolder(t) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-"));
  t.after(() => rm(folder, { recursive: true }));
  const data = join(folder, "data");
  return { folder, data, config: `[server]\ndata_dir = ${JSON.stringify(data)}\n${RULES}` };
}

export async function stop(hub, signal) {
  hub.child.kill(signal);
  return (await hub.exited)[0];
}

/** Publishes each of `texts` in turn, and checks that it is accepted. */
export async function publishAll(hub, channel, texts, options) {
  for (const text of texts) assert.equal((await hub.publish(channel, text, options)).status, 200);
}

/** A page of `GET /api/history`. */
export async function page(hub, channel, more = {}) {
  const response = await fetch(`${hub.http}/api/history?${new URLSearchParams({ channel, ...more })}`);
  assert.equal(response.status, 200);
  return response.json();
}

/** Resolves to an Inbox of Server-Sent Events: each one's object, with its `id`. Rejects on a refusal. */
export async function events(t, hub, query, headers = {}) {
  const abort = new AbortController();
  t.after(() => abort.abort());
  const response = await fetch(`${hub.http}/api/subscribe?${query}`, { headers, signal: abort.signal });
  if (!response.ok) throw new Error((await response.json()).error.message);
  const inbox = new Inbox();
  (async () => {
    let rest = "";
    for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
      const whole = (rest + text).split("\r\n\r\n");
      rest = whole.pop();
      for (const event of whole) inbox.push({ id: event.match(/^id: (.*)/m)?.[1], ...JSON.parse(event.match(/^data: (.*)/m)[1]) });
    }
  })().catch(() => {}); // It ends by the abort, or with the hub.
  return inbox;
}
