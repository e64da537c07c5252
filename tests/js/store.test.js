// The data folder of the real binary: restarts, refusals to start, a full disk, and backups.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { readdir, readFile, stat, truncate, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { events, lastingFolder, page, publishAll, stop } from "./support/history.js";
import { BINARY, ROOT, startHub, TOKENS } from "./support/hub.js";

const ON_UNIX = { skip: process.platform === "win32" };

const run = async (...words) => (await promisify(execFile)(BINARY, words)).stdout.trim();
const said = (messages) => messages.map(({ gap, data }) => gap ?? data);

/** Each file's bytes, by name. */
async function contents(folder) {
  const names = await readdir(folder);
  return Object.fromEntries(await Promise.all(names.map(async (name) => [name, await readFile(join(folder, name))])));
}

async function adminToken(folder) {
  await writeFile(join(folder, "tokens.toml"), TOKENS);
  return run("token", "--config", join(folder, "tokens.toml"), "--sub", "operator", "--admin");
}

for (const signal of ["SIGKILL", "SIGTERM"]) {
  test(`durable history and retained values outlive ${signal}, and history in memory says that it has not`, async (t) => {
    const { config } = await lastingFolder(t);
    const before = await startHub(t, config);
    for (const channel of ["disk.a", "memory.a"]) await publishAll(before, channel, ["1", "2"]);
    await publishAll(before, "value.kept", ["old", "new"], { retain: true, event: "set", headers: { unit: "kg" } });
    await publishAll(before, "value.deleted", ["old", ""], { retain: true });
    const [disk, memory] = [await page(before, "disk.a", { limit: 1 }), await page(before, "memory.a", { limit: 1 })];
    await stop(before, signal);

    const hub = await startHub(t, config);
    const values = await events(t, hub, "channel=value.*");
    for (const channel of ["disk.a", "memory.a", "value.marker"]) await publishAll(hub, channel, ["3"]);
    const resumed = await (await events(t, hub, `channel=disk.a&since=${disk.next}`)).take(2);
    assert.deepEqual(resumed.map(({ data, id }) => [data, id]), [2, 3].map((n) => [`${n}`, `${disk.messages[0].epoch}-${n}`]));
    assert.deepEqual(said(await (await events(t, hub, `channel=memory.a&since=${memory.next}`)).take(2)), ["unknown", "3"]);
    const [kept, marker] = await values.take(2);
    assert.deepEqual(kept, { id: undefined, channel: "value.kept", data: "new", event: "set", headers: { unit: "kg" }, retained: true });
    assert.equal(marker.channel, "value.marker");
  });
}

test("a second hub, or a damaged file, stops with the cause and changes nothing", ON_UNIX, async (t) => {
  const { config, data } = await lastingFolder(t);
  const hub = await startHub(t, config);
  await publishAll(hub, "disk.a", ["1"]);
  assert.equal((await stat(data)).mode & 0o777, 0o700);
  for (const name of await readdir(data)) assert.equal((await stat(join(data, name))).mode & 0o777, 0o600);

  const running = await contents(data);
  await assert.rejects(startHub(t, config), /cannot open the store in .*data: it is in use by another wirehub/);
  assert.deepEqual(await contents(data), running);
  await publishAll(hub, "disk.a", ["2"]);

  await stop(hub, "SIGKILL");
  await truncate(join(data, "wirehub.redb"), 8192);
  const damaged = await contents(data);
  await assert.rejects(startHub(t, config), /cannot open the store in .*data: it is damaged/);
  assert.deepEqual(await contents(data), damaged);
});

test("a full disk refuses what would be stored, and loses nothing that was acknowledged", ON_UNIX, async (t) => {
  const { config } = await lastingFolder(t);
  const full = await startHub(t, config, { ulimit: "-f 8192" });

  let [acknowledged, response] = [0];
  while ((response = await full.publish("disk.a", "x".repeat(200_000))).ok) acknowledged++;
  assert.ok(acknowledged > 0);
  assert.equal(response.status, 503);
  assert.match((await response.json()).error.message, /cannot write to its disk/);
  const refused = [full.publish("a", "x", { retain: true }), fetch(`${full.http}/readyz`)];
  const checks = [...refused, full.publish("a", "x"), full.publish("memory.a", "x"), fetch(`${full.http}/healthz`)];
  assert.deepEqual((await Promise.all(checks)).map(({ status }) => status), [503, 503, 200, 200, 200]);

  await stop(full, "SIGTERM");
  const hub = await startHub(t, config);
  assert.match((await page(hub, "disk.a", { limit: 0 })).latest, new RegExp(`-${acknowledged}$`));
  await publishAll(hub, "disk.a", ["there is room again"]);
});

test("a running hub's backup restores, and a position from after it is not mistaken", async (t) => {
  const { folder, data, config } = await lastingFolder(t);
  const [file, token] = [join(folder, "backup.gz"), await adminToken(folder)];
  const before = await startHub(t, config);
  await publishAll(before, "disk.a", ["1", "2"]);
  await publishAll(before, "value", ["kept"], { retain: true });
  await assert.rejects(run("backup", file, "--url", before.http), /not allowed.*403/);
  await assert.rejects(run("backup", file, "--url", before.http, "--token", await before.token({ subscribe: ["#"] })), /403/);
  await assert.rejects(run("backup", file, "--data-dir", data), /use --url.*in use/);
  assert.deepEqual((await readdir(folder)).sort(), ["data", "tokens.toml"]);
  assert.match(await run("backup", file, "--url", before.http, "--token", token), /saved \d+ records/);
  await assert.rejects(run("backup", file, "--url", before.http, "--token", token), /exists: add --replace/);

  await publishAll(before, "disk.a", ["lost"]);
  const { epoch } = (await page(before, "disk.a")).messages[0];
  await assert.rejects(run("restore", file, "--data-dir", data, "--replace"), /in use/);
  await stop(before, "SIGTERM");
  await assert.rejects(run("restore", file, "--data-dir", data), /already has a store/);
  const old = await readFile(join(data, "wirehub.redb"));
  const [, aside] = (await run("restore", file, "--data-dir", data, "--replace")).match(/is now (.*)/);
  assert.deepEqual(await readFile(aside), old);

  const hub = await startHub(t, config);
  await publishAll(hub, "disk.a", ["3"]);
  assert.deepEqual(said(await (await events(t, hub, `channel=disk.a&since=${epoch}-1`)).take(2)), ["2", "3"]);
  assert.deepEqual(said(await (await events(t, hub, `channel=disk.a&since=${epoch}-3`)).take(2)), ["unknown", "3"]);
  assert.equal((await (await events(t, hub, "channel=value")).next()).data, "kept");
});

test("a killed hub's folder is backed up untouched, and a cut backup restores nothing", async (t) => {
  const [source, target] = [await lastingFolder(t), await lastingFolder(t)];
  const file = join(source.folder, "backup.gz");
  await assert.rejects(run("backup", file, "--data-dir", source.data), /it has no wirehub\.redb/);
  const killed = await startHub(t, source.config);
  await publishAll(killed, "disk.a", ["1", "2"]);
  await stop(killed, "SIGKILL");
  const before = await contents(source.data);
  await run("backup", file, "--data-dir", source.data);
  assert.deepEqual(await contents(source.data), before);

  await writeFile(`${file}.cut`, (await readFile(file)).subarray(0, -1));
  await assert.rejects(run("restore", `${file}.cut`, "--data-dir", target.data), /damaged or cut short/);
  await assert.rejects(run("restore", BINARY, "--data-dir", target.data), /not a wirehub backup/);
  assert.ok(!existsSync(target.data));

  await writeFile(join(target.folder, "wirehub.toml"), TOKENS);
  await run("restore", file, "--config", join(target.folder, "wirehub.toml"));
  assert.deepEqual(said((await page(await startHub(t, target.config), "disk.a")).messages), ["1", "2"]);
});

test("the example configuration is valid", async () => {
  assert.match(await run("check", "--config", join(ROOT, "config/durable.toml")), /is valid/);
});
