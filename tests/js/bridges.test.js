// What bridges share, with a second hub as the other side.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ACCESS, listen, startBridge } from "./support/bridges.js";
import { freePort } from "./support/brokers.js";
import { OPEN, startHub } from "./support/hub.js";

const table = (name, keys) => `[[bridges]]\nname = "${name}"\n${keys}\n`;
const nowhere = async () => `url = "mqtt://127.0.0.1:${await freePort()}"`;

test("a wildcard grant does not reach a bridge's channels", async (t) => {
  const hub = await startHub(t, OPEN + table("plant", `kind = "mqtt"\n${await nowhere()}`));
  assert.equal((await hub.publish("plant.out.a", "x")).status, 403);
  assert.equal((await fetch(`${hub.http}/api/subscribe?channel=plant.in.a`)).status, 403);
});

test("mistakes in the configuration are named, and quote no password", async (t) => {
  const good = `kind = "mqtt"\n${await nowhere()}`;
  for (const [text, cause] of [
    [table("dataset", good), /bridges\[0\]\.name.*have the channels/],
    [`[[feeds]]\nname = "a"\nkind = "demo"\n${table("a", good)}`, /bridges\[0\]\.name.*have the channels/],
    [table("a", good) + table("a", good), /bridges\[1\]\.name.*earlier/],
    [table("a", 'kind = "pigeon"'), /kind.*stomp/],
    [table("a", `${good}\nqoss = 1`), /unknown field `qoss`/],
    [table("a", `${good}\ninward = [{ from = "#", to = "#" }]`), /inward\[0\].*must start with a name/],
    [table("a", 'kind = "mqtt"\nurl = "ftp://me:hunter2@127.0.0.1"'), /url.*mqtt:\/\//],
  ]) {
    await assert.rejects(startHub(t, OPEN + text), ({ message }) => {
      assert.match(message, cause);
      return !message.includes("hunter2");
    });
  }
});

test("what a rule cannot fit in the buffer is told in the status, beside the outage's cause", async (t) => {
  const keys = `${await nowhere()}\nbuffer_bytes = 1000\noutward = [{ from = "a", to = "a" }]`;
  const { hub, status } = await startBridge(t, "mqtt", keys);
  for (let count = 0; count < 5; count++) await hub.publish("a", "x".repeat(2000));
  await status(({ reason }) => /cannot connect.*messages lost: 4 .*is full/.test(reason));
});

test("two bridges that relay to each other carry a message once", async (t) => {
  const other = await startHub(t, OPEN);
  const relay = (name, kind, filter, from, to) =>
    table(name, `kind = "${kind}"\nurl = "${other.ws}/${kind}"\nsubscribe = ["${filter}"]\ninward = [{ from = "${from}", to = "${to}" }]`);
  const west = relay("b", "mqtt", "west/#", "west.#", "c.out.east.#");
  const east = relay("c", "stomp", "/topic/east.#", "east.#", "b.out.west.#");
  const hub = await startHub(t, ACCESS.replace('"b.#"', '"b.#", "c.#"') + west + east);
  for (const name of ["b", "c"]) {
    const statuses = await listen(t, hub, `${name}.status`);
    while ((await statuses.next()).data.state !== "live");
  }
  const [seen, echoes] = [await listen(t, other, "#"), await listen(t, hub, "c.in.#")];
  await other.publish("west.a", "1");
  await echoes.next();
  await other.publish("east.a", "2");
  const lines = (await seen.take(4)).map(({ channel, data }) => `${channel} ${data}`);
  assert.deepEqual(lines, ["west.a 1", "east.a 1", "east.a 2", "west.a 2"]);
});
