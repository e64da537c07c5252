// The console in Chromium. Every page that a test opens must load only from the hub, break no
// content security policy, throw nothing, and put no token in a URL.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { connect as dial, createServer } from "node:net";
import { test } from "node:test";

import { adminToken, administer } from "./support/admin.js";
import { launchChromium } from "./support/browser.js";
import { connect } from "./support/clients.js";
import { OPEN, ROOT, TOKENS, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { OPEN_QUOTES, openSgc } from "./support/sgc.js";
import { openSocket } from "./support/socket.js";

const HOSTILE = `<img src=x onerror="alert(1)"><b>'&amp;`;
const DEMO = `[[feeds]]\nname = "play"\nkind = "demo"`;
const ALL = { subscribe: ["#"], publish: ["#"] };

test("the console", async (t) => {
  const browser = await launchChromium(t);

  async function withPage(url, options, use) {
    const context = await browser.newContext({ viewport: { width: 1440, height: 900 }, ...options });
    const [page, faults] = [await context.newPage(), []];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (line) => /Content Security|Trusted/i.test(line.text()) && faults.push(line.text()));
    page.on("request", (request) => (!request.url().startsWith(new URL(url).origin) || request.url().includes("eyJ")) && faults.push(request.url()));
    try {
      await use(page, await page.goto(url));
    } finally {
      await context.close();
    }
    assert.deepEqual(faults, []);
  }
  const signIn = async (page, token) => {
    await page.getByLabel("Admin token").fill(token);
    await page.keyboard.press("Enter");
  };
  const go = (page, name) => page.getByRole("navigation").getByRole("link", { name }).click();
  const see = (page, text) => page.getByRole("main").getByText(text).first().waitFor();

  /** Runs each snippet as it is shown, until it prints the market. */
  async function runSnippets(t, page, token = "") {
    const tabs = page.getByRole("tablist", { name: "Protocol" }).getByRole("tab");
    await tabs.first().focus();
    const titles = await tabs.allTextContents();
    assert.deepEqual(titles, ["MQTT", "STOMP", "SignalR", "Pusher", "sgc", "Dataset", "curl"]);
    for (const title of titles) {
      const code = (await page.getByRole("tabpanel").textContent()).replace("TOKEN", token);
      const socketFlag = "WebSocket" in globalThis ? [] : ["--experimental-websocket"];
      const command = title === "curl" ? ["sh", "-c", `exec ${code}`] : [process.execPath, ...socketFlag, "--input-type=module", "-e", code];
      const child = spawn(command[0], command.slice(1), { cwd: ROOT });
      t.after(() => child.kill("SIGKILL"));
      let output = "";
      for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
      await until(() => /price\W+\d{5}\.\d\d/.test(output) || (child.exitCode !== null && assert.fail(`${title}: ${output}`)), `the ${title} snippet`);
      child.kill("SIGKILL");
      await page.keyboard.press("ArrowRight");
    }
  }

  await t.test("opens on a moving market, beside snippets that work", async (t) => {
    const hub = await startHub(t, null);
    await withPage(hub.http, { permissions: ["clipboard-read", "clipboard-write"] }, async (page, response) => {
      assert.match(response.headers()["content-security-policy"], /^default-src 'none'; script-src 'self'; style-src 'self';/);
      await page.locator(".asks .price").nth(9).waitFor();
      const look = () => page.evaluate(() => [document.querySelector(".trades").textContent, document.querySelector(".chart canvas").toDataURL()]);
      const before = await look();
      await until(async () => (await look()).every((now, index) => now !== before[index]), "the market to move");
      await page.getByRole("button", { name: "Copy" }).click();
      await page.getByText("Copied").waitFor();
      assert.equal(await page.evaluate(() => navigator.clipboard.readText()), await page.getByRole("tabpanel").textContent());
      await runSnippets(t, page);

      await go(page, "Overview");
      await page.locator(".u-series", { hasText: "SSE" }).waitFor();
      assert.equal(await page.locator(".chart canvas").count(), 4);
      const ground = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
      const light = await ground();
      await page.getByRole("button", { name: "light and dark" }).click();
      await page.reload();
      assert.notEqual(await ground(), light);
    });
    await openSgc(t, hub, { path: "/" });
  });

  await t.test("asks for an admin's token, and again when that stops working", async (t) => {
    const hub = await startHub(t, `${TOKENS}\n${OPEN.slice(OPEN.indexOf("[[pusher"))}subscribe = ["#"]\n${DEMO}`);
    await withPage(hub.http, {}, async (page) => {
      await signIn(page, adminToken({ admin: false }));
      await page.getByRole("alert").getByText("admin: true").waitFor();
      await signIn(page, adminToken());
      await see(page, "not allowed to subscribe");
      await page.getByRole("button", { name: "Sign out" }).click();
      await signIn(page, adminToken(ALL));
      await page.locator(".trades .muted").first().waitFor();
      await page.reload();
      await runSnippets(t, page, await hub.token(ALL));
      await page.evaluate((expired) => sessionStorage.setItem("wirehub.token", expired), adminToken({ exp: 1 }));
      await page.getByRole("alert").getByText("expired").waitFor();
    });
  });

  await t.test("shows what clients chose as text, and acts on a connection", async (t) => {
    const hub = await startHub(t, OPEN_QUOTES);
    const client = await connect(t, hub, "mqtt", { token: await hub.token({ sub: HOSTILE, ...ALL }) });
    await client.subscribe(HOSTILE);
    await administer(hub, null)("POST", "datasets/quotes/rows", { id: 1, name: HOSTILE });
    const rude = await openSocket(t, `${hub.ws}/stomp`);
    rude.socket.send("CONNECT\naccept-version:1.2\n\n\0SEND\ndestination:<b>bold</b>\n\n\0<b>bold</b>\n\n\0");
    await rude.closed;

    await withPage(`${hub.http}/#channels`, {}, async (page) => {
      const isText = async (text) => {
        await see(page, text);
        assert.equal(await page.locator("main img, main b").count(), 0);
      };
      await signIn(page, adminToken(ALL));
      await page.getByLabel("Search channels").fill("nothing");
      await see(page, "No channel matches");
      await page.getByLabel("Search channels").fill("ONERROR");
      await page.getByRole("button", { name: HOSTILE }).press("Enter");
      await see(page, "Listening");
      const payload = `{"html":${JSON.stringify(HOSTILE)},"exact":12345678901234567890.10}`;
      await page.getByLabel("Payload").fill(payload);
      await page.getByLabel("Event").fill("<b>event</b>");
      await page.getByRole("button", { name: "Publish" }).click();
      assert.equal(await page.locator(".messages pre").textContent(), payload);
      await isText("<b>event</b>");
      assert.equal((await client.messages.next()).data.html, HOSTILE);

      await go(page, "Tables");
      await isText(HOSTILE);
      await go(page, "Recent closes");
      await isText("<b>bold</b>");
      await go(page, "Connections");
      await page.getByRole("row", { name: HOSTILE }).getByRole("link").click();
      await page.getByRole("button", { name: "Unsubscribe" }).click();
      await see(page, "No subscriptions");
      await isText(HOSTILE);
      await page.getByLabel("Channel or wildcard").fill("given");
      await page.keyboard.press("Enter");
      await page.getByRole("link", { name: "given" }).waitFor();
      await page.getByRole("button", { name: "Disconnect" }).click();
      await page.getByRole("dialog").getByRole("button", { name: "Disconnect" }).click();
      assert.match(await client.ended, /ended the connection/);
      await see(page, "This connection has ended");
    });
  });

  await t.test("fits a phone, and says when the hub is away", async (t) => {
    const hub = await startHub(t, null);
    await (await openSgc(t, hub)).subscribe("long".repeat(400));
    const sockets = new Set();
    let isCut = false;
    const relay = createServer((near) => {
      if (isCut) return near.destroy();
      const far = dial(hub.port, "127.0.0.1");
      for (const socket of [near, far]) sockets.add(socket.on("error", () => {}));
      near.pipe(far).pipe(near);
    });
    await once(relay.listen(0, "127.0.0.1"), "listening");
    t.after(() => relay.close());

    await withPage(`http://127.0.0.1:${relay.address().port}`, { viewport: { width: 375, height: 700 } }, async (page) => {
      const pages = { Overview: "Queue depth", Channels: "longlong", Connections: "Disconnect", "Recent closes": "the connection was lost", Feeds: "idle", Tables: "No stored tables", Nodes: "one node", Start: "▴" };
      await see(page, "▴");
      for (const [name, text] of Object.entries(pages)) {
        await go(page, name);
        await see(page, text);
        assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375, name);
      }
      isCut = true;
      for (const socket of sockets) socket.destroy();
      await page.getByRole("alert").getByText("does not answer").waitFor();
      const frozen = await page.locator(".trades").textContent();
      isCut = false;
      await page.getByRole("alert").waitFor({ state: "hidden" });
      await until(async () => (await page.locator(".trades").textContent()) !== frozen, "the market to move again");
    });
  });
});
