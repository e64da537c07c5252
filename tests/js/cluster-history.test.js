// One sequence of offsets for each channel, whichever nodes publish and resume.

import assert from "node:assert/strict";
import { test } from "node:test";

import { startCluster, untilReady } from "./support/cluster.js";
import { events, numbers, page, publishAll, RULES, SUBSCRIBERS } from "./support/history.js";
import { until } from "./support/inbox.js";
import { connect } from "./support/mqtt.js";

const CONFIG = `${RULES}
[[channels]]
match = "small.#"
history_bytes = 2500

[[channels]]
match = "brief.#"
history_seconds = 1

[[channels]]
match = "full.#"
durable = true
disk_bytes = 2000
`;

const offsets = (messages) => messages.map(({ offset }) => String(offset));
const data = (messages) => messages.map((message) => String(message.data));

async function whole(hub, channel) {
  const messages = [];
  for (let last = { more: true }; last.more; messages.push(...last.messages)) {
    last = await page(hub, channel, { limit: 1000, ...(last.next && { since: last.next }) });
  }
  return messages;
}

/** Publishes numbered texts until `stop()`, which resolves to those that were acknowledged. */
function flow(hub, channel, name) {
  let isStopped = false;
  const acknowledged = [];
  const flowing = (async () => {
    for (let number = 1; !isStopped; number++) {
      const text = `${name}-${number}`;
      const response = await hub.publish(channel, text).catch(() => void (isStopped = true));
      await response?.text().catch(() => {});
      if (response?.ok) acknowledged.push(text);
      else await new Promise((resolve) => setTimeout(resolve, 50));
    }
  })();
  return { acknowledged, stop: () => ((isStopped = true), flowing.then(() => acknowledged)) };
}

async function untilEachGains(flows, count) {
  const goals = flows.map(({ acknowledged }) => acknowledged.length + count);
  await until(() => flows.every(({ acknowledged }, index) => acknowledged.length >= goals[index]), "publishers to go on");
}

test("history in a cluster", async (t) => {
  const { hubs, servers } = await startCluster(t, { config: CONFIG });
  const [a, b] = hubs;

  for (const [name, subscribe] of Object.entries(SUBSCRIBERS)) {
    await t.test(`${name} resumes on another node while both publish`, async (t) => {
      const channel = `${name.length % 2 ? "disk" : "memory"}.${name.replaceAll(" ", "-")}`;
      const live = await subscribe(t, a, channel);
      const flows = [a, a, b, b].map((hub, index) => flow(hub, channel, index));
      await untilEachGains(flows, 4);
      await until(() => live.items.length >= 5, "live messages");
      const { epoch, offset } = live.items[4];
      const resumed = await subscribe(t, b, channel, `${epoch}-${offset}`);
      await untilEachGains(flows, 2);
      const count = (await Promise.all(flows.map(({ stop }) => stop()))).flat().length;
      await publishAll(a, channel, ["last"]);
      const [all, rest] = [await live.take(count + 1), await resumed.take(count - 4)];
      assert.deepEqual(offsets(all), numbers(1, count + 1));
      assert.deepEqual([offsets(rest), data(rest)], [numbers(6, count + 1), data(all.slice(5))]);
    });
  }

  await t.test("gaps are told as on one node", async (t) => {
    await publishAll(a, "short.a", numbers(1, 5));
    const { messages, latest } = await page(b, "short.a");
    assert.deepEqual(offsets(messages), numbers(3, 5));
    const [{ epoch }] = messages;
    for (const [channel, since, reason, rest] of [
      ["short.a", `${epoch}-1`, "trimmed", numbers(3, 5)],
      ["short.a", `${epoch + 1}-4`, "unknown", numbers(3, 5)],
      ["short.a", `${epoch}-99`, "unknown", numbers(3, 5)],
      ["short.unused", latest, "unknown", []],
      ["plain", latest, "no-history", []],
    ]) {
      const [gap, ...after] = await (await SUBSCRIBERS.SSE(t, b, channel, since)).take(1 + rest.length);
      assert.deepEqual([gap.gap, data(after)], [reason, rest]);
    }
    assert.deepEqual(await page(b, "short.a", { since: latest }), { messages: [], next: latest, latest, more: false });
    const first = await page(b, "short.a", { since: `${epoch}-1`, limit: 1 });
    assert.deepEqual([first.gap, first.next, first.more], ["trimmed", `${epoch}-3`, true]);
  });

  await t.test("the limits of bytes, age and disk hold", async () => {
    await publishAll(a, "small.a", numbers(1, 5).map((number) => number.padEnd(1000)));
    assert.deepEqual(offsets(await whole(b, "small.a")), ["4", "5"]);
    await publishAll(a, "small.a", ["x".repeat(5000)]);
    assert.deepEqual(offsets(await whole(b, "small.a")), ["6"]);

    await publishAll(a, "brief.a", ["old"]);
    await until(async () => (await whole(b, "brief.a")).length === 0, "a message to age");
    assert.match((await page(b, "brief.a")).latest, /-1$/);

    await publishAll(a, "full.a", ["x".repeat(2000)]);
    const refusal = await until(async () => (await (await a.publish("full.b", "x")).json()).error, "a refusal");
    assert.match(refusal.message, /disk_bytes/);
  });

  await t.test("a long backlog with a message larger than NATS takes is read from anywhere", async (t) => {
    const [publisher, live] = [await connect(t, a), await SUBSCRIBERS.SSE(t, b, "disk.long")];
    const texts = numbers(1, 3000).map((number) => `#${number}`.padEnd(number === "1500" ? 2_500_000 : 1000, "x"));
    for (let from = 0; from < 3000; from += 100) {
      await Promise.all(texts.slice(from, from + 100).map((text) => publisher.publishAsync("disk/long", text, { qos: 1 })));
    }
    const heard = await live.take(3000);
    assert.ok(heard.every((message, index) => message.data === texts[index]));
    const [{ epoch }] = heard;
    for (const offset of [0, 1, 99, 100, 1234, 2999]) {
      const { messages } = await page(b, "disk.long", { since: `${epoch}-${offset}`, limit: 1 });
      assert.deepEqual(offsets(messages), [String(offset + 1)]);
    }
    const resumed = await (await SUBSCRIBERS.STOMP(t, b, "disk.long", `${epoch}-10`)).take(2990);
    assert.ok(resumed.every((message, index) => message.data === texts[index + 10]));
  });

  await t.test("a node that was cut off refuses meanwhile, and then delivers what it missed", async (t) => {
    await publishAll(a, "disk.away.wild", ["before"]);
    const [exact, wild] = [await SUBSCRIBERS.SSE(t, b, "memory.away"), await events(t, b, "channel=disk.away.*")];
    await publishAll(a, "memory.away", ["1"]);
    const { id } = await exact.next();
    b.cut();
    await untilReady(b, false);
    assert.equal((await b.publish("memory.away", "refused")).status, 503);
    await assert.rejects(SUBSCRIBERS.SSE(t, b, "memory.away", id), /cluster is unavailable/);
    for (const channel of ["memory.away", "disk.away.wild"]) await publishAll(a, channel, ["2", "3"]);
    b.mend();
    for (const inbox of [exact, wild]) assert.deepEqual(offsets(await inbox.take(2)), ["2", "3"]);
  });

  await t.test("durable history outlasts NATS, and that in memory starts afresh with a gap", async (t) => {
    await untilReady(b);
    const [durable, memory] = [await SUBSCRIBERS.SSE(t, b, "disk.again"), await SUBSCRIBERS.SSE(t, b, "memory.again")];
    for (const channel of ["disk.again", "memory.again"]) await publishAll(a, channel, ["1", "2"]);
    await Promise.all([durable.take(2), memory.take(2)]);
    await servers[0].kill();
    await untilReady(a, false);
    await servers[0].start();
    await untilReady(a);
    for (const channel of ["disk.again", "memory.again"]) await publishAll(a, channel, ["3"]);
    assert.deepEqual(offsets(await durable.take(1)), ["3"]);
    const [gap, next] = await memory.take(2);
    assert.deepEqual([gap.gap, next.offset, String(next.data)], ["unknown", 1, "3"]);
  });
});

test("no acknowledged durable message is lost or doubled by a killed hub, a killed server or a partition", async (t) => {
  const { hubs, servers } = await startCluster(t, { hubs: 3, servers: 3, config: RULES });
  const channel = "disk.faults";
  const live = await SUBSCRIBERS.SSE(t, hubs[0], channel);
  const flows = hubs.map((hub, index) => flow(hub, channel, index));
  const leader = () =>
    until(async () => {
      const details = (await servers[0].monitor("/jsz?streams=true")).account_details?.[0].stream_detail;
      const name = details?.find((stream) => stream.name.endsWith("_history")).cluster.leader;
      return servers.find(({ index }) => name === `nats-${index}`);
    }, "a leader");
  await untilEachGains(flows, 10);
  await hubs[2].kill();
  const survivors = flows.slice(0, 2);
  await untilEachGains(survivors, 10);

  const killed = await leader();
  await killed.kill();
  await untilEachGains(survivors, 10);
  await killed.start();

  servers[0].cut();
  const before = survivors.map(({ acknowledged }) => acknowledged.length);
  await until(() => survivors.some(({ acknowledged }, index) => acknowledged.length > before[index] + 10), "the majority");
  servers[0].mend();
  await untilEachGains(survivors, 10);

  const acknowledged = (await Promise.all(flows.map(({ stop }) => stop()))).flat();
  const stored = await whole(hubs[1], channel);
  assert.deepEqual(offsets(stored), numbers(1, stored.length));
  const distinct = new Set(data(stored));
  assert.equal(distinct.size, stored.length);
  assert.deepEqual(acknowledged.filter((text) => !distinct.has(text)), []);
  assert.deepEqual(data(await live.take(stored.length)), data(stored));
});
