// The manual's snippets do what it says.

import assert from "node:assert/strict";
import { copyFile, readFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";

import { startBinanceApi } from "./support/binance-api.js";
import { openPage, servePage } from "./support/browser.js";
import { SPOT } from "./support/dialects.js";
import { KEY, SECRET } from "./support/exchange.js";
import { withFeed } from "./support/feeds.js";
import { OPEN, ROOT, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { node, shell, snippet } from "./support/manual.js";
import { connect } from "./support/signalr.js";
import { authority } from "./support/tls.js";
import { startVenue } from "./support/venue.js";

/** Runs a module in a page of another origin. Resolves to the page, and what it logs. */
async function inBrowser(t, code) {
  const [page, logged] = [await openPage(t, await servePage(t)), new Inbox()];
  page.on("console", (message) => message.type() === "error" || logged.push(message.text()));
  page.on("pageerror", (error) => logged.push(String(error)));
  await page.addScriptTag({ type: "module", content: code });
  return { page, logged };
}

test("each protocol's example, with no configuration", async (t) => {
  const hub = await startHub(t, null);
  for (const [page, text, printed] of [
    ["README.md", "mqtt.connect", /price/],
    ["docs/mqtt.md", "connectAsync", /prices\/btc\/usd 97000\.10/],
    ["docs/pusher.md", "pusher-js", /Hello/],
    ["docs/sgc.md", "new WebSocket", /"message":"hi"/],
    ["docs/signalr.md", "HubConnectionBuilder", /news\.today Hello/],
    ["docs/stomp.md", "brokerURL", /\/topic\/prices\.btc\.usd 97000\.10/],
  ]) {
    await t.test(page, (t) => node(t, snippet(page, text, hub)).prints(printed));
  }
});

test("the examples for a page, with no configuration", async (t) => {
  const hub = await startHub(t, null);
  const serving = `${snippet("docs/rpc.md", "hub.serve")} console.log(await hub.call("shop.Stock", { item: "nut" }));`;
  const client = await inBrowser(t, snippet("docs/browser-client.md", "hub.Echo", hub) + serving);
  const expected = ["prices.btc {usd: 97000.10}", "{caller: null, params: Object}", "{item: nut, left: 3}"];
  assert.deepEqual((await client.logged.take(3)).sort(), expected);

  await client.page.addScriptTag({ content: snippet("docs/http-api.md", "new EventSource", hub) });
  assert.match(await client.logged.next(), /demo\.trades\.btcusdt/);
});

test("the table's example", async (t) => {
  const hub = await startHub(t, await readFile(join(ROOT, "config/datasets.toml"), "utf8"));
  const [imports] = snippet("docs/browser-client.md", "hub.Echo", hub).split("\n");
  const { page } = await inBrowser(t, `${imports} ${snippet("docs/browser-client.md", "upsert")} self.rows = quotes.rows;`);
  await page.waitForFunction(() => [...(globalThis.rows?.values() ?? [])].some((row) => row.name === "ACME"));
  assert.match(await (await fetch(`${hub.http}/api/datasets/quotes/rows`)).text(), /"ACME".*12\.25/);
});

test("the example of resuming", async (t) => {
  const hub = await startHub(t, OPEN + snippet("docs/history.md", "[[channels]]"));
  const { connection } = await connect(t, hub, { build: (builder) => builder.withAutomaticReconnect([0]) });
  const shown = new Inbox();
  new Function("connection", "show", snippet("docs/history.md", "onreconnected"))(connection, shown.push);
  await connection.invoke("Subscribe", "orders.eu");
  await hub.publish("orders.eu", "before");
  assert.equal(await shown.next(), "before");

  await connection.invoke("Unsubscribe", "orders.eu");
  await hub.publish("orders.eu", "missed");
  const drop = `curl -f -X DELETE -H "Authorization: Bearer $(wirehub token --config wirehub.toml --sub ops --admin)"`;
  const id = await shell(t, hub, snippet("docs/admin-api.md", "--sub ops", hub).replace("?subject=ann", "")).succeeds();
  await shell(t, hub, `${drop} "${hub.http}/api/admin/connections/${id.match(/"id":"(\w+)"/)[1]}?reconnect=true"`).succeeds();
  assert.equal(await shown.next(), "missed");
});

test("the examples for curl", async (t) => {
  const hub = await startHub(t);
  const run = (code) => shell(t, hub, `curl() { command curl -sS --fail-with-body "$@"; }\n${code}`).succeeds();
  await run(snippet("docs/http-api.md", "curl", hub));
  await run(snippet("docs/admin-api.md", "/batch", hub));
  assert.match(await run(snippet("docs/rpc.md", "curl", hub)), /"price": ?1\.10/);

  const token = await hub.token({ sub: "ann", subscribe: ["rooms.*"] });
  const ann = await connect(t, hub, { accessTokenFactory: () => token });
  const listing = snippet("docs/admin-api.md", "--sub ops", hub);
  const [, id] = (await run(listing)).match(/"id":"(\w+)"/);
  await run(listing + snippet("docs/admin-api.md", "/subscribe", hub).replace("3f9c1a7e5b20d846", id));
  assert.match(await run(listing), /rooms\.7/);
  await run(listing + snippet("docs/admin-api.md", "/revocations", hub));
  assert.match(String(await ann.closed()), /revoked/);
});

test("the example of backups", async (t) => {
  const hub = await startHub(t);
  await hub.publish("kept", "value", { retain: true });
  const [running, stopped] = snippet("docs/storage.md", "wirehub backup", hub).split(/(?=# From a stopped one)/);
  await shell(t, hub, running).succeeds();
  hub.child.kill();
  await hub.exited;
  await shell(t, hub, stopped).succeeds();
  const restored = await startHub(t, `server.data_dir = '${hub.folder}/data'\n${OPEN}`);
  await shell(t, restored, "wirehub sub kept").prints(/value/);
});

test("the example of a private authority", async (t) => {
  const { toml, caFile } = await authority(t);
  const hub = await startHub(t, OPEN + toml);
  await copyFile(caFile, join(hub.folder, "ca.pem"));
  await shell(t, hub, "wirehub pub --ca ca.pem --retain orders.eu filled").succeeds();
  await shell(t, hub, snippet("docs/production.md", "--ca ca.pem", hub).replace("hub.internal", "127.0.0.1")).prints(/filled/);
});

test("the examples of a book and of recording, on a stand-in", async (t) => {
  const { url } = await startVenue(t, SPOT);
  const hub = await startHub(t, withFeed({ url }));
  await shell(t, hub, snippet("docs/feeds.md", "wirehub sub")).prints(/"bids"/);
  const elsewhere = `--seconds 1 --url ${url} --rest-url ${url.replace("ws", "http")}`;
  await shell(t, hub, snippet("docs/captures.md", "wirehub record").replace("--seconds 60", elsewhere)).succeeds();
  await shell(t, hub, "zcat btc.jsonl.gz").prints(/btcusdt@depth/);
});

test("the example of trading, on a stand-in", async (t) => {
  const venue = await startBinanceApi(t);
  const example = await readFile(join(ROOT, "config/trading.toml"), "utf8");
  const config = example.replace(/^testnet = .*/m, `url = "${venue.url}"\nrest_url = "${venue.rest_url}"`);
  assert.notEqual(config, example, "a test must not reach a real venue");
  const env = { JWT_SECRET: "a-made-up-secret-for-these-tests-only", BINANCE_KEY: KEY, BINANCE_SECRET: SECRET };
  const hub = await startHub(t, config, { env });
  const commands = snippet("docs/exchange-calls.md", "NewOrder '").replace(/^wirehub serve.*/m, "");
  const run = shell(t, hub, commands.replace("config/trading.toml", "wirehub.toml"), env);
  await run.prints(/binance\.account\.status/);
  await until(() => venue.requests.length === 2, "both calls");
  assert.deepEqual(venue.requests.map(({ path }) => path), ["/api/v3/uiKlines", "/api/v3/order"]);
});
