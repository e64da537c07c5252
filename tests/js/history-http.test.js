// History over plain HTTP: pages, event ids, and the rules that give a channel history.

import assert from "node:assert/strict";
import { connect, createServer } from "node:net";
import { once } from "node:events";
import { test } from "node:test";

import { openPage, servePage } from "./support/browser.js";
import { events, page, publishAll, RULES } from "./support/history.js";
import { OPEN, startHub, TOKENS } from "./support/hub.js";

const dataOf = (messages) => messages.map(({ data }) => data);

test("history is paged from the oldest message to the latest", async (t) => {
  const hub = await startHub(t, RULES);
  assert.deepEqual(await page(hub, "disk.a"), { messages: [], more: false });
  await publishAll(hub, "disk.a", ["a", { b: 2 }, "c"], { event: "made" });

  const first = await page(hub, "disk.a", { limit: 2 });
  const { epoch } = first.messages[0];
  assert.deepEqual(first.messages[0], { channel: "disk.a", data: "a", event: "made", epoch, offset: 1 });
  assert.deepEqual([dataOf(first.messages), first.next, first.latest, first.more], [["a", { b: 2 }], `${epoch}-2`, `${epoch}-3`, true]);
  const second = await page(hub, "disk.a", { since: first.next });
  assert.deepEqual([dataOf(second.messages), second.more, second.gap], [["c"], false, undefined]);
  assert.deepEqual(await page(hub, "disk.a", { since: second.next }), { messages: [], next: second.next, latest: second.next, more: false });

  await publishAll(hub, "short.a", ["1", "2", "3", "4"]);
  const trimmed = await page(hub, "short.a", { since: (await page(hub, "short.a")).next.replace(/\d+$/, "0") });
  assert.deepEqual([trimmed.gap, dataOf(trimmed.messages)], ["trimmed", ["2", "3", "4"]]);
});

test("a page needs the subscribe grant, a channel with history, and a sound request", async (t) => {
  const hub = await startHub(t, `${TOKENS}\n[[channels]]\nmatch = "b"\nhistory = 0\n[[channels]]\nmatch = "#"\nhistory = 5`);
  const [narrow, wide] = [await hub.token({ subscribe: ["a"] }), await hub.token({ subscribe: ["#"] })];
  for (const [query, token, status, cause] of [
    ["channel=a", narrow, 200],
    ["channel=a", undefined, 401, /credentials/],
    ["channel=c", narrow, 403, /not allowed/],
    ["channel=private-a", wide, 403, /not allowed/],
    ["channel=b", wide, 404, /no \[\[channels\]\] rule/],
    ["channel=a.*", wide, 400, /wildcard/],
    ["channel=a&since=5", wide, 400, /EPOCH-OFFSET/],
    ["channel=a&limit=-1", wide, 400, /limit/],
    ["", wide, 400, /channel/],
  ]) {
    const response = await fetch(`${hub.http}/api/history?${query}`, { headers: token && { authorization: `Bearer ${token}` } });
    assert.equal(response.status, status, query);
    if (cause) assert.match((await response.json()).error.message, cause);
  }
});

test("one id resumes a stream of several channels", async (t) => {
  const hub = await startHub(t, RULES);
  const query = "channel=disk.a&channel=plain.*&channel=memory.b";
  const live = await events(t, hub, query);
  for (const channel of ["disk.a", "memory.b"]) await publishAll(hub, channel, ["seen"]);
  const [, { id }] = await live.take(2);
  assert.match(id, /^\d+-1,,\d+-1$/);

  for (const channel of ["disk.a", "memory.b"]) await publishAll(hub, channel, [`missed on ${channel}`]);
  const resumed = await (await events(t, hub, `${query}&since=${id}`)).take(2);
  assert.deepEqual(dataOf(resumed), ["missed on disk.a", "missed on memory.b"]);
  assert.equal(resumed[1].id, id.replaceAll("-1", "-2"));
  await assert.rejects(events(t, hub, `${query}&since=1-1`), /one position for each channel/);
});

test("a browser's EventSource resumes by itself, whatever its URL says", async (t) => {
  const origin = await servePage(t);
  const hub = await startHub(t, `[server]\nallowed_origins = ["${origin}"]\n${RULES}`);
  const sockets = [];
  const relay = createServer((near) => {
    const far = connect(hub.port, "127.0.0.1");
    near.pipe(far).pipe(near);
    sockets.push(near.on("error", () => {}), far.on("error", () => {}));
  });
  const cut = () => sockets.splice(0).forEach((socket) => socket.destroy());
  t.after(() => cut(relay.close()));
  await once(relay.listen(0, "127.0.0.1"), "listening");

  await publishAll(hub, "disk.a", ["1"]);
  const url = `http://127.0.0.1:${relay.address().port}/api/subscribe?channel=disk.a&since=${(await page(hub, "disk.a")).latest}`;
  await publishAll(hub, "disk.a", ["2"]);
  const tab = await openPage(t, origin);
  await tab.evaluate((url) => {
    globalThis.heard = [];
    new EventSource(url).onmessage = ({ data }) => globalThis.heard.push(JSON.parse(data).data);
  }, url);
  await tab.waitForFunction("heard.length > 0");
  cut();
  await publishAll(hub, "disk.a", ["3", "4"]);
  await tab.waitForFunction("heard.includes('4')");
  assert.deepEqual(await tab.evaluate("heard"), ["2", "3", "4"]);
});

test("a feed's channel can be durable, in either letter case", async (t) => {
  const feed = `[[feeds]]\nname = "demo"\nkind = "demo"\n[[channels]]\nmatch = "demo.trades.BTCUSDT"\ndurable = true`;
  const hub = await startHub(t, `${OPEN}\n${feed}`);
  const [first, second] = await (await events(t, hub, "channel=demo.trades.btcusdt")).take(2);
  assert.deepEqual([first.offset, second.offset], [1, 2]);
  const { messages } = await page(hub, "demo.trades.BtcUsdt", { since: first.id, limit: 1 });
  assert.deepEqual([messages[0].channel, messages[0].data], ["demo.trades.BtcUsdt", second.data]);
});

test("a rule that could never apply, or contradicts itself, stops the hub", async (t) => {
  const rule = (pattern, keys) => `[[channels]]\nmatch = "${pattern}"\n${keys}\n`;
  await assert.rejects(startHub(t, rule("a.#", "history = 5") + rule("a.b", "durable = true")), /line 5.*channels\[1\]\.match.*narrower rule first/);
  await assert.rejects(startHub(t, rule("a", "history = 0\ndurable = true")), /line 3.*channels\[0\]\.history/);
});
