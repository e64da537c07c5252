// Dataset tables across the nodes of a cluster, and moving a single node's data there.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { connect } from "./support/clients.js";
import { startCluster, untilReady } from "./support/cluster.js";
import { lastingFolder, numbers, page, publishAll, RULES, stop } from "./support/history.js";
import { BINARY, OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { openDataset, openSgc, QUOTES, rest } from "./support/sgc.js";

const CONFIG = `${OPEN}${QUOTES}
[[datasets]]
name = "seats"
key = ["id"]
max_rows = 5
fields = { id = "integer", holder = { type = "string", required = true }, note = "string" }
`;

/** Follows the table's channel, and keeps its `rows` and `seq` as a client would. */
async function follow(t, hub) {
  const [client, copy] = [await connect(t, hub, "mqtt"), { rows: new Map(), snapshots: 0 }];
  await client.subscribe("dataset.quotes");
  return async (goal) => {
    while (copy.seq !== goal || !copy.isWhole) {
      const { type, seq, row } = (await client.messages.next()).data;
      if (type === "snapshot") Object.assign(copy, { rows: new Map(), seq, isWhole: false, snapshots: copy.snapshots + 1 });
      else if (type === "ready") copy.isWhole = true;
      else if (type !== "row") assert.equal(seq, ++copy.seq);
      if (type === "delete") copy.rows.delete(row.id);
      else if (row) copy.rows.set(row.id, row);
    }
    return { ...copy, rows: [...copy.rows.values()].sort((one, other) => one.id - other.id) };
  };
}

test("tables in a cluster", async (t) => {
  const { hubs, servers, addHub } = await startCluster(t, { config: CONFIG });
  const [a, b] = hubs;

  await t.test("a change is on every node when it is acknowledged", async (t) => {
    const [writer, reader] = [await openDataset(t, a), await openDataset(t, b)];
    writer.row("update", { id: 7, name: "ACME" }, "1");
    await until(() => writer.frames.items.some((frame) => String(frame).includes("acknowledgment")), "the acknowledgement");
    assert.equal((await rest(b, "POST", { id: 7, price: "1.5" })).status, 200);
    const row = { id: 7, name: "ACME", price: "1.5" };
    assert.deepEqual(await rest(a, "GET"), { status: 200, seq: 2, count: 1, rows: [row] });
    assert.deepEqual([(await reader.result()).dataset, (await reader.result()).dataset], [{ ...row, price: null }, row]);
    assert.equal((await rest(b, "PUT", [{ id: 8 }])).status, 200);
    assert.deepEqual((await openDataset(t, a)).rows, [{ id: 8, name: null, price: null }]);
  });

  await t.test("writers on both nodes make one sequence, which late joiners enter exactly", async (t) => {
    const copies = [];
    const write = async (hub, field) => {
      for (const number of numbers(1, 25)) {
        const [method, row] = number % 6 ? ["POST", { id: number % 4, [field]: number }] : ["DELETE", { id: number % 4 }];
        assert.equal((await rest(hub, method, row)).status, 200);
        if (number % 10 === 0) copies.push(await follow(t, hub));
      }
    };
    await Promise.all(hubs.flatMap((hub) => [write(hub, "name"), write(hub, "price")]));
    const table = await rest(a, "GET");
    assert.deepEqual(await rest(b, "GET"), table);
    for (const copy of copies) assert.deepEqual((await copy(table.seq)).rows, table.rows);
  });

  await t.test("a limit is decided once, and a write may build on one that is under way", async (t) => {
    const client = await openDataset(t, a, "seats");
    client.row("update", { id: 0, holder: "first" });
    client.row("update", { id: 0, note: "window" });
    client.row("update", { id: 99, note: "nobody" });
    const frames = (await client.frames.take(3)).map((frame) => JSON.parse(frame));
    assert.match(frames.find(({ error }) => error).error.message, /a value is required/);
    assert.deepEqual(frames.findLast(({ result }) => result).result.dataset, { id: 0, holder: "first", note: "window" });

    const claims = numbers(1, 12).map((id) => rest(hubs[id % 2], "POST", { id, holder: "x" }, { table: "seats" }));
    const refusals = (await Promise.all(claims)).filter(({ status }) => status !== 200);
    assert.equal(refusals.length, 8);
    for (const { error } of refusals) assert.match(error.message, /at most 5 rows/);
  });

  await t.test("a node that was away refuses, and catches up past a checkpoint", async (t) => {
    const copy = await follow(t, b);
    b.cut();
    await untilReady(b, false);
    for (const [method, body] of [["GET"], ["POST", { id: 1 }]]) assert.equal((await rest(b, method, body)).status, 503);
    const firstSequence = async () => {
      const streams = (await servers[0].monitor("/jsz?streams=true")).account_details[0].stream_detail;
      return streams.find(({ name }) => name.endsWith("_tables")).state.first_seq;
    };
    for (const letter of "xyz") assert.equal((await rest(a, "POST", { id: 1, name: letter.repeat(1_200_000) })).status, 200);
    await until(async () => (await firstSequence()) > 1, "old changes to be dropped");
    await rest(a, "POST", { id: 1, name: "short again" });
    b.mend();
    const { seq, rows } = await rest(a, "GET");
    // The changes that it missed may outlast the older ones, and then it needs no second snapshot.
    const { snapshots, ...caughtUp } = await copy(seq);
    assert.deepEqual(caughtUp, { rows, seq, isWhole: true });
    assert.ok(snapshots <= 2, `${snapshots} snapshots`);
  });

  await t.test("rows outlast every hub and NATS, and a field can be added", async () => {
    const { seq, rows } = await rest(a, "GET");
    await Promise.all([a.kill(), b.kill(), servers[0].kill()]);
    await servers[0].start();
    const table = await rest(await addHub(CONFIG.replace('price = "decimal"', '$&, volume = "integer"')), "GET");
    assert.deepEqual([table.seq, table.rows], [seq, rows.map((row) => ({ ...row, volume: null }))]);
  });
});

test("an import brings retained values, history with its positions, and rows, once", async (t) => {
  const { data, config } = await lastingFolder(t);
  const single = await startHub(t, config + QUOTES);
  await publishAll(single, "disk.a", numbers(1, 3), { retain: true });
  await publishAll(single, "kept", ["value"], { retain: true });
  const lister = await openSgc(t, single);
  for (const message of ["one", "two"]) {
    await lister.ask("sgc@publish", { channel: "list", message, queue: "queueLevel2", qos: "qosLevel1" });
  }
  await rest(single, "POST", [{ id: 1 }, { id: 2, name: "ACME" }]);
  const [history, { rows }] = [await page(single, "disk.a"), await rest(single, "GET")];
  await stop(single, "SIGTERM");

  const [hub] = (await startCluster(t, { hubs: 1, config: RULES + QUOTES })).hubs;
  const command = ["cluster", "import", "--config", join(hub.folder, "wirehub.toml"), "--data-dir", data];
  const run = async () => (await promisify(execFile)(BINARY, command)).stdout;
  assert.match(await run(), /3 durable messages\n.* 4 retained values\n.* 2 rows/);
  assert.match(await run(), /0 durable messages\n.* 0 retained values\n.* 0 rows/);

  assert.deepEqual(await page(hub, "disk.a"), history);
  await until(async () => (await rest(hub, "GET")).count, "the rows");
  assert.deepEqual((await rest(hub, "GET")).rows, rows);
  const client = await connect(t, hub, "mqtt");
  for (const channel of ["kept", "list", "disk.a"]) await client.subscribe(channel);
  await publishAll(hub, "disk.a", ["4"]);
  assert.deepEqual((await client.messages.take(5)).map((message) => message.data), ["value", "one", "two", "3", "4"]);
  assert.equal((await page(hub, "disk.a")).latest, history.latest.replace(/3$/, "4"));
});
