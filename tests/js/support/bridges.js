// What every kind of bridge must do.

import assert from "node:assert/strict";
import { test } from "node:test";

import { TOKENS, startHub } from "./hub.js";
import { Inbox, until } from "./inbox.js";

const BUFFER_BYTES = 64 * 1024;

/** Anyone may use the bridge `b`. An outage must not cost the breaker's usual wait. */
export const ACCESS = `${TOKENS}
[auth.anonymous]
subscribe = ["#", "b.#"]
publish = ["#", "b.#"]
call = ["b.#"]

[breaker]
cooldown_seconds = 1
`;

/** Resolves to an Inbox of the hub's events on `patterns`, as `GET /api/subscribe` gives them. */
export async function listen(t, hub, ...patterns) {
  const [events, abort] = [new Inbox(), new AbortController()];
  t.after(() => abort.abort());
  const query = new URLSearchParams(patterns.map((pattern) => ["channel", pattern]));
  const response = await fetch(`${hub.http}/api/subscribe?${query}`, { signal: abort.signal });
  assert.equal(response.status, 200);
  const read = async () => {
    let rest = "";
    for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
      const lines = (rest + text).split("\n");
      rest = lines.pop();
      for (const line of lines) if (line.startsWith("data:")) events.push(JSON.parse(line.slice(5)));
    }
  };
  // It ends when the hub is killed.
  read().catch(() => {});
  return events;
}

/** A hub with the bridge `b`. `status(check)` waits until the latest status passes, and returns it. */
export async function startBridge(t, kind, keys, more = "", options = {}) {
  const hub = await startHub(t, `${more}\n${ACCESS}\n[[bridges]]\nname = "b"\nkind = "${kind}"\n${keys}`, options);
  const [heard, statuses] = [await listen(t, hub, "b.in.#"), await listen(t, hub, "b.status")];
  const status = (check) =>
    until(() => statuses.items.slice(-1).find(({ data }) => check(data))?.data, `a status of ${kind}`).catch((error) => {
      throw new Error(`${error.message}:\n${hub.output()}`);
    });
  return { hub, heard, statuses, status, live: () => status(({ state }) => state === "live") };
}

/** Publishes `refused`, which ends each connection, among others on `channel`. Only it may be missing from `received`. */
export async function survivesRefusal({ hub, status, live }, channel, refused, received) {
  await live();
  await hub.publish(channel, "before");
  // Unconfirmed, it would be suspected first, and the back-off would grow to half a minute.
  const metrics = () => fetch(`${hub.http}/metrics`).then((response) => response.text());
  await until(async () => /bridge_messages_total\{.*direction="out".*\} 1$/m.test(await metrics()), "a confirmation");
  await hub.publish(...refused);
  await hub.publish(channel, "after");
  await status(({ reason }) => reason.includes(`lost: 1 (the last: one on "${refused[0]}" ended 5 connections in a row`));
  await until(() => received.items.some(({ data }) => data === "after"), "the next message");
  assert.deepEqual([...new Set(received.items.map(({ data }) => data))], ["before", "after"]);
}

/**
 * Tests each row, `{ kind, start(t) }`. The rows of one call go in step, so that a server which they
 * share is restarted once. `start` resolves to the other side:
 *
 * - `config({ wrongPassword })`: the bridge's keys after `name` and `kind`.
 * - `cause`: what the status must say of a wrong password. `secret`, if given, must be said nowhere.
 * - `send(text)`: emits what is heard on `b.in.${inName}`. `textOf(data)` may pick the text out.
 * - `received`: an Inbox of what came from `b.out.${outName}`. `publish(hub, token, text)` may send it.
 * - `stop()` and `start()`. `keeps` says that it gets what waited in the bridge meanwhile.
 *
 * A row may have `steps(t, peer)` in place of the usual ones: they yield to be stopped, then started.
 */
export function compliance(...rows) {
  test(`${[...new Set(rows.map(({ kind }) => kind))].join(", ")}: both ways, a wrong password, an outage`, async (t) => {
    const peers = await Promise.all(rows.map((row) => row.start(t)));
    const runs = rows.map(({ kind, steps = usualSteps }, index) => steps(t, peers[index], kind));
    const advance = () => Promise.all(runs.map((run) => run.next()));
    await advance();
    await Promise.all(peers.map((peer) => peer.stop()));
    await advance();
    await Promise.all(peers.map((peer) => peer.start()));
    await advance();
  });
}

async function* usualSteps(t, peer, kind) {
  const keys = (wrongPassword) => `buffer_bytes = ${BUFFER_BYTES}\n${peer.config({ wrongPassword })}`;
  const { hub, heard, status, live } = await startBridge(t, kind, keys(false));
  const publish = (text) => (peer.publish ? peer.publish(hub, undefined, text) : hub.publish(`b.out.${peer.outName}`, text));
  const textOf = peer.textOf ?? ((data) => data);
  const bothWays = async (text) => {
    await live();
    await peer.send(`in ${text}`);
    const isIt = ({ channel, data }) => channel === `b.in.${peer.inName}` && textOf(data) === `in ${text}`;
    await until(() => heard.items.some(isIt), `${kind} to bring "${text}" in`);
    await publish(`out ${text}`);
    await until(() => peer.received.items.includes(`out ${text}`), `${kind} to take "${text}" out`);
  };
  await bothWays("at first");

  const refused = await startBridge(t, kind, keys(true), "", { env: { WIREHUB_LOG: "trace" } });
  await refused.status(({ state, reason }) => state !== "live" && peer.cause.test(reason));
  refused.hub.child.kill("SIGKILL");
  const said = [hub.output(), refused.hub.output(), JSON.stringify(refused.statuses.items)].join();
  if (peer.secret) assert.ok(!said.includes(peer.secret), said);

  yield;
  await status(({ state }) => state !== "live");
  const accepted = [];
  for (;;) {
    const text = `${accepted.length} `.padEnd(4096, "x");
    const response = await publish(text);
    if (!response?.ok) {
      // A call is not buffered: it fails at once.
      if (peer.publish) break;
      assert.equal(response.status, 503);
      assert.match((await response.json()).error.message, /buffer of the bridge `b` is full/);
      break;
    }
    accepted.push(text);
    assert.ok(accepted.length * text.length <= 2 * BUFFER_BYTES, `the buffer of ${kind} has no bound`);
  }

  yield;
  await live();
  if (peer.keeps) {
    await until(() => peer.received.items.includes(accepted.at(-1)), `what waited in ${kind}`);
    assert.deepEqual(peer.received.items.filter((text) => text.endsWith("x")), accepted);
  } else if (!peer.publish) {
    await until(async () => (await publish("is there room?")).ok, `room in the buffer of ${kind}`);
  }
  await bothWays("after the restart");
}
