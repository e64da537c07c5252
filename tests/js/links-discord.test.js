// The kind `discord`, against a stand-in.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { startBridge } from "./support/bridges.js";
import { until } from "./support/inbox.js";
import { call, discord } from "./support/links.js";

async function startBot(t, keys = "", options = {}) {
  const server = await discord(t, options);
  const bot = await startBridge(t, "discord", server.config() + keys);
  await bot.live();
  return { server, ...bot };
}

describe("discord", { concurrency: true }, () => {
  test("identifies with intents, resumes with no gap, and identifies again when it must", async (t) => {
    const keys = `intents = ["GUILDS", "GUILD_MESSAGES", "MESSAGE_CONTENT"]\nsubscribe = ["MESSAGE_CREATE"]`;
    const { server, heard, status } = await startBot(t, keys);
    const login = async () => server.logins.next().then(({ op, path, intents, seq }) => [op, path, intents ?? seq]);
    assert.deepEqual(await login(), [2, "/", 33281]);
    server.dispatch("TYPING_START", {});
    server.socket().say({ op: 1 });
    await until(() => server.beats.items.includes(2), "the heartbeat that was asked for");

    server.socket().close(4000);
    server.dispatch("MESSAGE_CREATE", { content: "missed" });
    assert.deepEqual(await login(), [6, "/resume", 2]);
    assert.deepEqual((await heard.next()).data, { content: "missed" });

    server.socket().say({ op: 9, d: false });
    assert.deepEqual(await login(), [2, "/", 33281]);
    await status(({ reason }) => /could not be resumed/.test(reason));
  });

  test("a connection whose heartbeats go unanswered is resumed", async (t) => {
    const { server } = await startBot(t, "", { heartbeat: 1000 });
    await server.beats.take(2);
    server.acknowledges = false;
    await until(() => server.logins.items.some(({ op }) => op === 6), "a Resume");
  });

  test("a fatal close code stops the retries", async (t) => {
    const { server, status } = await startBot(t);
    server.socket().close(4014);
    await status(({ state, reason }) => state === "down" && /privileged intent.*not trying again/.test(reason));
  });

  test("a post that fails is sent again with its nonce, and the gateway stays connected", async (t) => {
    const { server, hub } = await startBot(t);
    server.refusals.push([502]);
    await hub.publish("b.out.1", "hello");
    const [first, second] = await server.requests.take(2);
    assert.deepEqual([second, server.received.items, server.logins.items.length], [first, ["hello"], 1]);
  });

  test("REST: every verb, silent mentions, rate limits, and paths that stay put", async (t) => {
    const { server, hub } = await startBot(t);
    const [messages, silent] = ["/channels/1/messages", { allowed_mentions: { parse: [] } }];
    const loud = { content: "hi", allowed_mentions: { parse: ["users"] } };
    for (const [method, params, path, body] of [
      ["GET", { path: messages, query: { id: [1, "a&b"] } }, `${messages}?id=1&id=a%26b`],
      ["POST", { path: messages, body: { content: "@everyone" } }, messages, { content: "@everyone", ...silent }],
      ["POST", { path: messages, body: loud }, messages, loud],
      ["PATCH", { path: `${messages}/2`, body: {} }, `${messages}/2`, silent],
      ["PUT", { path: `${messages}/2/reactions/👍/@me` }, `${messages}/2/reactions/%F0%9F%91%8D/@me`],
      ["DELETE", { path: `${messages}/2` }, `${messages}/2`],
    ]) {
      assert.deepEqual(await call(hub, method, params), { status: 200, result: method === "DELETE" ? null : { id: "9" } });
      assert.deepEqual(server.requests.items.at(-1), { method, url: `/api/v10${path}`, body });
    }

    server.overruns = 0;
    const burst = await Promise.all([1, 2, 3, 4, 5].map(() => call(hub, "GET", { path: "/channels/2" })));
    assert.deepEqual([burst.map(({ status }) => status), server.overruns], [[200, 200, 200, 200, 200], 0]);
    server.refusals.push([429, { retry_after: 0.05, global: false }]);
    assert.equal((await call(hub, "GET", { path: "/channels/3" })).status, 200);
    server.refusals.push([429, { retry_after: 3600, global: false }]);
    assert.equal((await call(hub, "GET", { path: "/channels/4" })).status, 429);
    server.refusals.push([401, { code: 0, message: "401: Unauthorized" }]);
    assert.match((await call(hub, "GET", { path: "/users/@me" })).error.message, /401/);

    const count = server.requests.items.length;
    for (const path of ["/../v6/users", "/%2e%2e/v6", "users", "/a?b"]) {
      assert.equal((await call(hub, "GET", { path })).status, 400, path);
    }
    assert.match((await call(hub, "GET", { path: "/users/@me" })).error.message, /refused the bot's token/);
    assert.equal(server.requests.items.length, count);
  });
});
