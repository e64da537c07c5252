import assert from "node:assert/strict";
import { once } from "node:events";
import { createConnection, createServer } from "node:net";
import { test } from "node:test";

import WebSocket from "ws";

import { connect, HubError } from "../../web/dist/wirehub.js";
import { openPage } from "./support/browser.js";
import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { OPEN_QUOTES, rest } from "./support/sgc.js";

function open(t, url, options) {
  const client = connect(url, { WebSocket, ...options });
  t.after(() => client.close());
  return client;
}

/** A way to the hub that `during` cuts while its action runs. */
async function breakable(t, hub) {
  const sockets = [];
  let isCut = false;
  const server = createServer((near) => {
    if (isCut) return near.destroy();
    const far = createConnection(hub.port, "127.0.0.1");
    for (const [from, to] of [[near, far], [far, near]]) from.on("error", () => to.destroy()).pipe(to);
    sockets.push(near, far);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close());
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    async during(action) {
      isCut = true;
      for (const socket of sockets.splice(0)) socket.destroy();
      await action();
      isCut = false;
    },
  };
}

test("messages go to the listeners whose patterns match, and refusals are errors", async (t) => {
  const client = open(t, (await startHub(t)).http);
  const heard = new Inbox();
  const listen = (pattern) => client.subscribe(pattern, (data) => heard.push([pattern, data]));
  const [exact] = [await listen("a.b"), await listen("a.*"), await listen("ab*"), await listen("c.#")];
  await client.publish("a.b", { n: 1 });
  exact.unsubscribe();
  await client.publish("a.b", 'say "hi"\n');
  await client.publish("abc.d", Uint8Array.of(255, 0));
  await client.publish("c", 7);
  assert.deepEqual(await heard.take(5), [
    ["a.b", { n: 1 }], ["a.*", { n: 1 }], ["a.*", 'say "hi"\n'], ["ab*", Uint8Array.of(255, 0)], ["c.#", 7],
  ]);
  await assert.rejects(listen("private-a"), { name: "HubError", code: -32000, message: /not allowed/ });
  await assert.rejects(client.table("nothing").ready, /there is no table "nothing"/);
  client.close();
  await assert.rejects(client.call("hub.Echo"), /closed/);
});

test("after a cut it resumes a history, tells of a gap, reloads its table and serves again", async (t) => {
  const hub = await startHub(t, `${OPEN_QUOTES}\n[[channels]]\nmatch = "orders"\nhistory = 100`);
  const way = await breakable(t, hub);
  const token = await hub.token({ subscribe: ["#"], publish: ["#", "$rpc.shop.*"], call: ["#"] });
  const client = open(t, way.url, { token: async () => token });
  const [orders, gaps, table] = [new Inbox(), new Inbox(), client.table("quotes")];
  await client.subscribe("orders", orders.push, { onGap: gaps.push });
  await client.subscribe("chat", () => {}, { onGap: () => gaps.push("chat") });
  await client.serve("shop.Stock", ({ item }, { caller }) => {
    if (item === "gone") throw new HubError("sold out", 409, { item });
    return item === "none" ? undefined : `${item} for ${caller}`;
  });
  await client.publish("orders", "1");
  await table.write([{ upsert: { id: 1 } }, { upsert: { id: 2 } }]);
  await until(() => table.rows.size === 2 && orders.items.length, "the first changes");

  let waiting;
  await way.during(async () => {
    await until(() => client.state === "connecting", "the cut");
    waiting = client.publish("orders", "3");
    await hub.publish("orders", "2");
    await rest(hub, "PUT", [{ id: 2, name: "two" }]);
  });
  await waiting;
  assert.deepEqual(await orders.take(3), ["1", "2", "3"]);
  assert.deepEqual(gaps.items, ["chat"]);
  await until(() => table.get({ id: 2 }).name, "the new snapshot");
  assert.deepEqual([...table.rows.values()], [{ id: 2, name: "two", price: null }]);

  assert.equal(await client.call("shop.Stock", { item: "tea" }), "tea for tester");
  assert.equal(await client.call("shop.Stock", { item: "none" }), null);
  await assert.rejects(client.call("shop.Stock", { item: "gone" }), { message: "sold out", code: 409, data: { item: "gone" } });
});

test("a resumption that another subscription overtakes tells of the gap", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[[channels]]\nmatch = "orders"\nhistory = 100`);
  const [client, orders, gaps] = [open(t, hub.http), new Inbox(), new Inbox()];
  const first = await client.subscribe("orders", orders.push);
  await client.publish("orders", "1");
  await orders.next();
  const since = first.position;
  await client.publish("orders", "2");
  await orders.next();

  // The second is asked for while "3" is on its way to the first.
  const late = new Inbox();
  const go = new Inbox();
  await client.subscribe("go", () => go.push(client.subscribe("orders", late.push, { since, onGap: gaps.push })));
  await Promise.all([client.publish("go", "now"), client.publish("orders", "3"), go.next()]);
  assert.equal(await late.next(), "3");
  assert.equal(gaps.items.length, 1);
});

test("a request that finds no hub says that it was not sent", async (t) => {
  const way = await breakable(t, await startHub(t, OPEN));
  await way.during(() => assert.rejects(open(t, way.url, { timeoutMs: 50 }).publish("a", "x"), /timed out; the request was not sent/));
});

test("in Chromium, two pages of the quotes grid stay in step while one edits", async (t) => {
  const hub = await startHub(t, OPEN_QUOTES);
  const editor = await openPage(t, `${hub.http}/client/quotes`);
  const watcher = await editor.context().browser().newPage();
  await watcher.goto(editor.url());
  const cell = (id, name) => editor.locator(`tr[data-id="${id}"] [name=${name}]`);
  const grid = (page) => page.$$eval("tbody tr", (lines) => lines.map((line) => [...line.querySelectorAll("input")].map(({ value }) => value).join("=")));
  const bothShow = async (condition) => {
    for (const page of [editor, watcher]) await until(async () => condition(await grid(page)), "the grid");
    assert.deepEqual(await grid(watcher), await grid(editor));
  };

  await editor.click("#samples");
  await bothShow((lines) => lines.length === 5);
  await cell(1, "price").fill("130.10");
  await rest(hub, "POST", { id: 1, price: "129" });
  await editor.getByText("0.47%").waitFor();
  await editor.keyboard.press("Enter");
  await editor.click('tr[data-id="2"] button');
  await editor.fill("form [name=name]", "<b>Bold</b>");
  await editor.fill("form [name=price]", "1.50");
  await editor.keyboard.press("Enter");
  await bothShow((lines) => lines[0] === "Acme Anvils=130.10" && lines[1].startsWith("Cobalt") && lines[4] === "<b>Bold</b>=1.50");

  await cell(1, "price").fill("plenty");
  await editor.keyboard.press("Enter");
  await editor.getByText('Not saved: field "price": expected a decimal number').waitFor();
  await bothShow((lines) => lines[0] === "Acme Anvils=130.10");
});
