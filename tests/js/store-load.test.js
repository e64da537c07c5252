// The load-test harness on a durable channel.

import assert from "node:assert/strict";
import { readdir } from "node:fs/promises";
import { test } from "node:test";

import { page, RULES } from "./support/history.js";
import { startHub } from "./support/hub.js";
import { harness, NO_FAULTS, report, scratchFolder } from "./support/load.js";

test("durable counts what the hub has stored, and sets it against the disk's syncs", async (t) => {
  const [hub, folder] = await Promise.all([startHub(t, RULES), scratchFolder(t)]);
  const words = "durable --prefix disk --duration 200ms --warm-up 0 --disk";
  const { durable, publishing, faults } = await report(hub.ws, `${words} ${folder}`);
  assert.deepEqual(faults, NO_FAULTS);
  assert.equal((await page(hub, "disk.0", { limit: 0 })).latest.split("-")[1], String(publishing.messages));
  assert.equal(durable.ratio, durable.messages_per_second / durable.syncs_per_second);
  assert.deepEqual(await readdir(folder), []);

  const missed = await report(hub.ws, `${words} ${folder} --min-ratio 1000000000`, 1);
  assert.match(missed.failures[0], /times the disk's syncs, below/);
  assert.match((await harness(`${words} ${folder}/absent --url ${hub.ws}`)).stderr, /cannot write in .*absent/);
});
