import assert from "node:assert/strict";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";

import { startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { END, OPEN_QUOTES, openDataset, openSgc, rest, START } from "./support/sgc.js";

const LAST = { id: -1, name: "last", price: null };

/** Numbers below `limit`, the same for the same seed. */
function seeded(seed) {
  return (limit) => (seed = (seed * 48271) % 2147483647) % limit;
}

/** A client that keeps a copy, and a list of the changes since its last snapshot. */
async function replica(t, hub) {
  const client = await openSgc(t, hub, { subprotocol: "dataset.esegece.com" });
  for (const feed of ["update", "delete"]) client.send("sgc@subscribe", { channel: `sgc@dataset@${feed}` }, "1");
  const copy = { client, rows: new Map(), changes: [], snapshots: 0, acknowledged: 0, isWhole: false };
  const read = () => {
    for (const { result, error } of client.frames.items.splice(0).map(JSON.parse)) {
      assert.ifError(error);
      if (result.method === START) Object.assign(copy, { rows: new Map(), changes: [], isWhole: false });
      if (result.method === END) Object.assign(copy, { snapshots: copy.snapshots + 1, isWhole: true });
      if (result.method === "sgc@acknowledgment") copy.acknowledged++;
      if (result.method !== "sgc@dataset") continue;
      if (copy.isWhole) copy.changes.push(result);
      if (result.channel.endsWith("delete")) copy.rows.delete(result.dataset.id);
      else copy.rows.set(result.dataset.id, result.dataset);
    }
  };
  copy.until = (condition) => until(() => (read(), condition()), "the copy");
  copy.finish = async () => {
    await copy.until(() => copy.isWhole && copy.rows.has(LAST.id));
    return [...copy.rows.values()].sort((a, b) => a.id - b.id);
  };
  return copy;
}

test("several writers and late joiners end with identical tables", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  const [ROUNDS, BURST, random] = [12, 25, seeded(2026)];
  const writers = [await replica(t, hub), await replica(t, hub), await replica(t, hub)];
  const joining = [];
  for (let round = 0; round < ROUNDS; round++) {
    joining.push(replica(t, hub));
    for (const [index, { client }] of writers.entries()) {
      const isTransaction = random(3) === 0;
      if (isTransaction) client.send("sgc@transaction");
      for (let step = 0; step < BURST; step++) {
        // Rows that are never deleted or rewritten show any change that is missed.
        const id = random(4) ? random(40) : 1000 + (round * 3 + index) * BURST + step;
        const values = [{ name: `${index}/${round}/${step}` }, { price: `${random(1e6)}.50` }][random(2)];
        client.row(random(5) ? "update" : "delete", { id, ...values }, "9f");
      }
      if (isTransaction) client.send("sgc@commit");
    }
    await writers[0].until(() => writers[0].acknowledged >= round * BURST);
  }
  for (const writer of writers) await writer.until(() => writer.acknowledged === ROUNDS * BURST);
  const copies = [...writers, ...(await Promise.all(joining))];
  await rest(hub, "POST", LAST);

  const { rows } = await rest(hub, "GET");
  assert.ok(rows.length > 100);
  for (const copy of copies) assert.deepEqual(await copy.finish(), rows);
  // Each row's changes are the last of those that the first client had: none missed between, none doubled.
  for (const { changes } of copies) {
    for (const id of new Set(changes.map(({ dataset }) => dataset.id))) {
      const updates = (list) => list.filter(({ channel, dataset }) => dataset.id === id && channel.endsWith("update"));
      const [all, own] = [updates(writers[0].changes), updates(changes)];
      assert.deepEqual(own, all.slice(all.length - own.length));
    }
  }
});

test("a client that stops reading gets a new snapshot, and is not closed", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  const slow = await replica(t, hub);
  slow.client.row("new", { id: 0 }, "9f");
  await slow.until(() => slow.acknowledged);
  slow.client.socket.pause();
  for (let round = 0; round < 40; round++) await rest(hub, "POST", { id: round % 2, name: `${round}`.padEnd(500_000) });
  await rest(hub, "POST", LAST);
  slow.client.socket.resume();
  assert.deepEqual(await slow.finish(), (await rest(hub, "GET")).rows);
  assert.ok(slow.snapshots > 1);
});

test("acknowledged rows survive SIGKILL, and a definition that they do not fit is refused", async (t) => {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-tables-"));
  t.after(() => rm(folder, { recursive: true }));
  const config = `[server]\ndata_dir = ${JSON.stringify(folder)}\n${OPEN_QUOTES}`;
  const kill = (hub) => (hub.child.kill("SIGKILL"), hub.exited);

  const first = await startHub(t, config);
  await rest(first, "POST", [{ id: 1 }, { id: 2, name: "two" }]);
  const client = await openDataset(t, first);
  client.send("sgc@transaction");
  client.row("delete", { id: 1 });
  client.row("update", { id: 2, price: "2.50" });
  client.send("sgc@commit", undefined, "9f");
  while (!(await client.next()).id);
  await kill(first);

  await assert.rejects(startHub(t, config.replace('name = "string"', 'name = "integer"')), /"quotes".*field "name"/s);
  await assert.rejects(startHub(t, config.replace('["id"]', '["name"]')), /its key has changed/);
  const second = await startHub(t, config.replace(" }", ', lot = "integer" }'));
  assert.deepEqual((await openDataset(t, second)).rows, [{ id: 2, name: "two", price: "2.50", lot: null }]);
  await kill(second);
});
