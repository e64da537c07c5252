// Positions, and resuming from them, in each protocol's own client.

import assert from "node:assert/strict";
import { test } from "node:test";

import { connectMqtt, mqtt5, numbers, page, publishAll, RULES, SUBSCRIBERS } from "./support/history.js";
import { startHub } from "./support/hub.js";

for (const [name, subscribe] of Object.entries(SUBSCRIBERS)) {
  test(`${name} resumes amid live traffic, with no gap and no duplicate`, async (t) => {
    const hub = await startHub(t, RULES);
    const publisher = await connectMqtt(t, hub);
    for (const channel of ["memory.a", "disk.a"]) {
      const live = await subscribe(t, hub, channel);
      const publish = (text) => publisher.publishAsync(channel.replace(".", "/"), text, { qos: 1 });
      await Promise.all(numbers(1, 50).map(publish));
      const { epoch, offset } = (await live.take(20)).at(-1);
      assert.ok(Number.isSafeInteger(Number(epoch)));

      let [last, isJoined] = [50, false];
      const flow = async () => {
        while (!isJoined) await publish(String(++last));
      };
      const flows = Promise.all(Array.from({ length: 8 }, flow));
      const resumed = await subscribe(t, hub, channel, `${epoch}-${offset}`).finally(() => (isJoined = true));
      await flows;
      await publish(String(++last));
      const heard = await resumed.take(last - 20);
      assert.deepEqual(
        heard.map(({ data, epoch, offset, retained }) => [data, `${epoch}-${offset}`, retained]),
        numbers(21, last).map((number) => [number, `${epoch}-${number}`, undefined]),
      );
    }
  });

  test(`${name} is told of a gap, and cannot resume a wildcard`, async (t) => {
    const hub = await startHub(t, RULES);
    await publishAll(hub, "short.a", numbers(1, 5));
    const [{ epoch }] = (await page(hub, "short.a")).messages;
    for (const [channel, since, reason, rest] of [
      ["short.a", `${epoch}-1`, "trimmed", numbers(3, 5)],
      ["short.a", `${epoch + 1}-4`, "unknown", numbers(3, 5)],
      ["plain", `${epoch}-1`, "no-history", []],
    ]) {
      const [gap, ...after] = await (await subscribe(t, hub, channel, since)).take(1 + rest.length);
      assert.deepEqual([gap.event, gap.gap, gap.offset], ["gap", reason, undefined]);
      assert.deepEqual(after.map(({ data }) => data), rest);
    }
    // mqtt.js shows only the code of a refusal.
    await assert.rejects(subscribe(t, hub, "short.#", `${epoch}-1`), /wildcard cannot resume|Subscribe error/);
    await assert.rejects(subscribe(t, hub, "short.a", "yesterday"), /EPOCH-OFFSET|Subscribe error/);
  });
}

test("a backlog far larger than an outbox reaches every kind of subscriber", async (t) => {
  const hub = await startHub(t, `${RULES}\n[limits]\nmessage_bytes = 4096\noutbox_bytes = 262144`);
  const publisher = await connectMqtt(t, hub);
  const texts = numbers(1, 3000).map((number) => number.padEnd(1000));
  await Promise.all(texts.map((text) => publisher.publishAsync("disk/long", text, { qos: 1 })));
  const [{ epoch }] = (await page(hub, "disk.long", { limit: 1 })).messages;
  const subscribers = { ...SUBSCRIBERS, "MQTT 5 with a small window": mqtt5(1, { receiveMaximum: 20 }) };
  for (const [name, subscribe] of Object.entries(subscribers)) {
    const heard = await (await subscribe(t, hub, "disk.long", `${epoch}-0`)).take(texts.length);
    assert.ok(heard.every(({ data }, index) => data === texts[index]), name);
  }
});

test("a publisher cannot forge a position or a gap, and plain channels keep their headers", async (t) => {
  const hub = await startHub(t, RULES);
  const [json, native] = [await SUBSCRIBERS.SSE(t, hub, "#"), await mqtt5(0)(t, hub, "memory.a")];
  const headers = { epoch: "1", offset: "99", gap: "trimmed", own: "kept" };
  for (const channel of ["memory.a", "plain"]) await publishAll(hub, channel, ["x"], { headers });

  const [kept, plain] = await json.take(2);
  assert.deepEqual(kept, { id: undefined, channel: "memory.a", data: "x", epoch: kept.epoch, offset: 1, headers: { own: "kept" } });
  assert.deepEqual(plain, { id: undefined, channel: "plain", data: "x", headers });
  assert.deepEqual(await native.next(), { data: "x", own: "kept", epoch: String(kept.epoch), offset: "1", retained: undefined });
});
