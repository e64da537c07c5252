import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { connect, PROTOCOLS } from "./support/clients.js";
import { BINARY, OPEN, ROOT, startHub, TOKENS } from "./support/hub.js";
import { OPEN_QUOTES, openDataset, openSgc, QUOTES, rest } from "./support/sgc.js";
import * as stomp from "./support/stomp.js";

const ACME = { id: 7, name: "ACME", price: "12.25" };
const change = (feed, dataset) => ({ method: "sgc@dataset", channel: `sgc@dataset@${feed}`, dataset });

test("a change reaches every client, the writer too, and later snapshots", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  const clients = [await openDataset(t, hub), await openDataset(t, hub, "quotes")];
  const [writer, reader] = clients;
  writer.socket.send(
    '{"jsonrpc":"2.0", "result":{"method":"sgc@dataset","channel":"sgc@dataset@update","dataset":{"id":7,"name":"ACME","price":"12.25"}}}',
  );
  writer.row("new", { id: 8, price: 1.5 });
  writer.row("update", { id: 7, price: "12,50" });
  writer.row("delete", { id: 8 });
  const [other, edited] = [{ id: 8, name: null, price: "1.5" }, { ...ACME, price: "12.50" }];
  for (const client of clients) {
    for (const expected of [change("update", ACME), change("update", other), change("update", edited), change("delete", other)]) {
      assert.deepEqual(await client.result(), expected);
    }
  }
  assert.deepEqual((await openDataset(t, hub)).rows, [edited]);
  for (let again = 0; again < 2; again++) reader.send("sgc@dataset@req@records");
  for (let again = 0; again < 2; again++) assert.deepEqual(await reader.snapshot(), [edited]);
});

test("a bad row names its field, and its whole transaction changes nothing", async (t) => {
  const hub = await startHub(t, `${OPEN_QUOTES}max_rows = 2`);
  const client = await openDataset(t, hub);
  const commit = (...rows) => {
    client.send("sgc@transaction", { channel: "", message: "" });
    for (const row of rows) client.row("update", row);
    client.send("sgc@commit", { channel: "", message: "" });
  };
  commit(ACME, { id: 8, price: "cheap" });
  assert.deepEqual((await client.next()).error, { code: -32602, message: 'field "price": expected a decimal number' });
  assert.match((await client.next()).error.message, /rolled back: field "price"/);
  commit({ id: 1 }, { id: 2 }, { id: 3 });
  assert.match((await client.next()).error.message, /rolled back: the table "quotes" may hold at most 2 rows/);
  assert.deepEqual(await rest(hub, "GET"), { status: 200, seq: 0, count: 0, rows: [] });
  commit(ACME);
  assert.deepEqual(await client.result(), change("update", ACME));
});

test("the example's orders have every type, a composite key, a format and upWhereChanged", async (t) => {
  const file = join(ROOT, "config/datasets.toml");
  await promisify(execFile)(BINARY, ["check", "--config", file]);
  const example = await readFile(file, "utf8");
  const hub = await startHub(t, OPEN + example.slice(example.indexOf("[[datasets]]")));
  const client = await openDataset(t, hub, "orders");
  assert.deepEqual(
    client.metadata.map((field) => Object.values(field).join(" ")),
    ["branch string 8 true", "number integer 0 true", "total decimal 0 false", "placed datetime 0 false", "paid boolean 0 false", "signature blob 0 false"],
  );

  const key = { branch: 'Kö"ln', number: 1 };
  const order = { ...key, total: "1234,50", placed: "31.12.2026 23:59:58", paid: false, signature: "/wA=" };
  client.row("new", { ...order, total: "1.234,50" });
  client.row("update", { ...order, paid: "True" });
  client.row("new", { ...key, number: 2 });
  const frames = [await client.next(), await client.next(), await client.next()];
  assert.deepEqual(frames.flatMap((frame) => frame.result?.dataset ?? []), [order, { ...key, paid: true }]);
  assert.equal(frames.find((frame) => frame.error).error.message, 'field "total": a value is required');
  assert.deepEqual(await rest(hub, "GET", undefined, { table: "orders", query: `?${new URLSearchParams(key)}` }), {
    ...order, status: 200, total: "1234.50", placed: "2026-12-31T23:59:58Z", paid: true,
  });
});

test("under upRefreshAll a change brings a new snapshot", async (t) => {
  const hub = await startHub(t, `${OPEN_QUOTES}update_mode = "upRefreshAll"`);
  const client = await openDataset(t, hub);
  await rest(hub, "POST", [ACME, { ...ACME, id: 8 }]);
  assert.equal((await client.snapshot()).length, 2);
  await rest(hub, "DELETE", { id: 8 });
  assert.deepEqual(await client.snapshot(), [ACME]);
});

test("a client that joins the channels late gets what it missed, or a new snapshot", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  const arrive = async () => {
    const client = await openSgc(t, hub, { subprotocol: "dataset.esegece.com" });
    await client.result();
    await client.snapshot();
    return client;
  };
  const [prompt, late] = [await arrive(), await arrive()];
  await rest(hub, "POST", ACME);
  await prompt.subscribe("sgc@dataset@update");
  assert.deepEqual(await prompt.result(), change("update", ACME));

  await rest(hub, "POST", Array.from({ length: 1100 }, (_, id) => ({ id })));
  await late.ask("sgc@session");
  await late.subscribe("sgc@dataset@update");
  assert.equal((await late.snapshot()).length, 1100);
});

test("reading and writing follow the grants, and nobody forges a change", async (t) => {
  const hub = await startHub(t, `${TOKENS}${QUOTES}${QUOTES.replace("quotes", "fixed")}read_only = true`);
  const [reader, writer, backEnd] = await Promise.all([
    hub.token({ subscribe: ["dataset.quotes"] }),
    hub.token({ subscribe: ["dataset.fixed"], publish: ["#"] }),
    hub.token({ publish: ["$dataset.fixed"] }),
  ]);
  const status = async (method, token, table) => (await rest(hub, method, method === "GET" ? undefined : ACME, { token, table })).status;
  assert.deepEqual([await status("GET"), await status("GET", writer), await status("GET", reader)], [401, 403, 200]);
  assert.deepEqual([await status("POST", reader), await status("POST", writer)], [403, 200]);
  assert.deepEqual([await status("POST", writer, "fixed"), await status("POST", backEnd, "fixed")], [403, 200]);
  assert.equal((await hub.publish("dataset.quotes", { type: "delete", row: ACME }, { token: writer })).status, 403);
  const listed = await (await fetch(`${hub.http}/api/datasets?access_token=${reader}`)).json();
  assert.deepEqual(listed.datasets.map(({ name, count }) => [name, count]), [["quotes", 1]]);

  for (const [table, token, cause] of [["quotes", reader, /not allowed to publish/], ["fixed", writer, /read-only/]]) {
    const client = await openDataset(t, hub, table, { token });
    assert.deepEqual(client.rows, [ACME]);
    client.row("delete", ACME);
    assert.match((await client.next()).error.message, cause);
  }
  const blind = await openSgc(t, hub, { subprotocol: "quotes.dataset.esegece.com", token: writer });
  assert.match((await blind.next()).error.message, /not allowed to subscribe/);
});

test("back ends replace, read and delete rows over HTTP", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  await rest(hub, "POST", [ACME, { id: 1 }, { id: 2, name: "two" }]);
  const client = await openDataset(t, hub);
  await rest(hub, "PUT", [ACME, { id: 2 }]);
  assert.deepEqual(await client.result(), change("delete", { id: 1, name: null, price: null }));
  assert.deepEqual(await client.result(), change("update", { id: 2, name: null, price: null }));
  assert.equal((await rest(hub, "DELETE", undefined, { query: "?id=2" })).status, 200);

  const refusal = async (...request) => Object.values((await rest(hub, ...request)).error).join(" ");
  assert.equal(await refusal("POST", [{ id: 3 }, { id: 4, cost: 1 }]), '400 row 1: field "cost": the table has no such field');
  assert.equal(await refusal("GET", undefined, { query: "?id=2" }), "404 no row has this key");
  assert.equal(await refusal("DELETE", undefined, { query: "?name=ACME" }), '400 "name" is not a key field');
  assert.match(await refusal("DELETE"), /^400 the body is not JSON/);
  assert.match(await refusal("GET", undefined, { table: "nothing" }), /^404/);
  assert.deepEqual((await rest(hub, "GET")).rows, [ACME]);
});

test("every protocol follows a table as a channel", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  await rest(hub, "POST", ACME);
  const clients = [];
  for (const protocol of PROTOCOLS.filter((name) => name !== "dataset")) {
    const client = await connect(t, hub, protocol);
    await client.subscribe("dataset.quotes");
    const [start, ...others] = (await client.messages.take(3)).map(({ data }) => data);
    assert.deepEqual([start.type, start.count, start.key], ["snapshot", 1, ["id"]], protocol);
    assert.deepEqual(others, [{ type: "row", row: ACME }, { type: "ready", seq: 1 }], protocol);
    clients.push(client);
  }
  await rest(hub, "POST", { id: 7, price: "13" });
  for (const { messages } of clients) {
    assert.deepEqual((await messages.next()).data, { type: "update", seq: 2, row: { ...ACME, price: "13" }, changed: ["price"] });
  }
});

test("each message of a snapshot has its own STOMP message-id", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  await rest(hub, "POST", [{ id: 1 }, { id: 2 }]);
  const client = await stomp.connect(t, hub);
  await stomp.subscribe(client, "/topic/dataset.quotes");
  const ids = (await client.inbox.take(4)).map(({ headers }) => headers["message-id"]);
  assert.equal(new Set(ids).size, 4);
});

test("a page on another origin may PUT rows", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  const { headers } = await fetch(`${hub.http}/api/datasets/quotes/rows`, { method: "OPTIONS" });
  assert.match(headers.get("access-control-allow-methods"), /PUT/);
});

test("a bad definition names its key and line", async (t) => {
  for (const [from, to, error] of [
    ['"decimal"', '"money"', /line 5: datasets\[0\]\.fields\.price: unknown variant `money`/],
    ['["id"]', '["number"]', /line 4: datasets\[0\]\.key: "number" is not one of the fields/],
    ['"quotes"', '"a.b"', /line 3: datasets\[0\]\.name: use only letters/],
  ]) {
    await assert.rejects(startHub(t, QUOTES.replace(from, to)), error);
  }
});
