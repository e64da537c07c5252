// The SignalR hub's methods, through Microsoft's client on every transport.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { describe, test } from "node:test";
import { promisify } from "node:util";

import { Subject } from "@microsoft/signalr";

import { OPEN, ROOT, TOKENS, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { VARIANTS, connect, stream } from "./support/signalr.js";

const TEXT = 'quotes " and \\, line\r\nbreaks, \x1e, and héllo 🌍';
const VALUE = { text: TEXT, list: [1, -2.5, 0.1 + 0.2, 2 ** 40, null, true], empty: {} };

for (const variant of VARIANTS) {
  describe(`${variant.format} over ${variant.transport}`, () => {
    test("what is published arrives unchanged, until Unsubscribe", async (t) => {
      const hub = await startHub(t);
      const { connection, messages } = await connect(t, hub, variant);
      await connection.invoke("Subscribe", "news.*");
      await connection.invoke("subscribe", "marker");

      await connection.invoke("Publish", "news.a", TEXT);
      await connection.send("Publish", "news.b", VALUE);
      assert.deepEqual(await messages.take(2), [
        { channel: "news.a", data: TEXT, meta: {} },
        { channel: "news.b", data: VALUE, meta: { contentType: "application/json" } },
      ]);
      const large = "é".repeat(200_000);
      await connection.invoke("Publish", "news.c", large);
      assert.ok((await messages.next()).data === large);
      await hub.publish("news.d", "named", { event: "flash" });
      assert.deepEqual((await messages.next()).meta, { event: "flash" });

      await connection.invoke("Unsubscribe", "news.*");
      await connection.invoke("Publish", "news.a", "unheard");
      await connection.invoke("Publish", "marker", "end");
      assert.equal((await messages.next()).data, "end");
    });

    test("streams run both ways, and can be cancelled", async (t) => {
      const { connection, messages, closed } = await connect(t, await startHub(t), variant);
      const [first, second] = [stream(connection, "ticks"), stream(connection, "#")];
      const values = Array.from({ length: 50 }, (_, n) => ({ n }));
      const subject = new Subject();
      const uploaded = connection.invoke("PublishStream", "ticks", subject);
      values.forEach((value) => subject.next(value));
      assert.deepEqual(await first.items.take(values.length), values);
      assert.deepEqual(await second.items.take(values.length), values);

      first.cancel();
      subject.next("last");
      subject.complete();
      await uploaded;
      assert.equal(await second.items.next(), "last");
      assert.deepEqual([first.items.items, messages.items], [[], []]);
      await connection.stop();
      assert.equal(await closed(), undefined);
    });

    test("a failure is the error of its own invocation", async (t) => {
      const { connection } = await connect(t, await startHub(t), variant);
      await assert.rejects(connection.invoke("Nope"), /unknown hub method 'Nope'/);
      await assert.rejects(connection.invoke("Publish", "a"), /wrong arguments/);
      await assert.rejects(connection.invoke("Subscribe", "private-orders"), /not allowed/);
      await assert.rejects(connection.invoke("Call", "no.Such", {}), /unknown method "no.Such"/);
      assert.match((await stream(connection, "a.#.b").failed()).message, /last segment/);

      const subject = new Subject();
      const uploaded = connection.invoke("PublishStream", "a", subject);
      subject.error(new Error("out of paper"));
      await assert.rejects(uploaded, /aborted the stream: out of paper/);
      assert.deepEqual(await connection.invoke("Call", "hub.Echo", VALUE), { caller: null, params: VALUE });
    });

    test("a token opens its grant", async (t) => {
      const hub = await startHub(t, TOKENS);
      await assert.rejects(connect(t, hub, variant), /401/);
      await assert.rejects(connect(t, hub, { ...variant, accessTokenFactory: () => "forged" }), /401/);

      const token = await hub.token({ subscribe: ["mine.#"] });
      const { connection } = await connect(t, hub, { ...variant, accessTokenFactory: () => token });
      await connection.invoke("Subscribe", "mine.a");
      await assert.rejects(connection.invoke("Publish", "mine.a", 1), /not allowed/);
    });

    test("shutdown invites the client back", async (t) => {
      const hub = await startHub(t);
      const build = (builder) => builder.withAutomaticReconnect([60_000]);
      const { connection } = await connect(t, hub, { ...variant, build });
      const reasons = new Inbox();
      connection.onreconnecting(reasons.push);
      await connection.invoke("Subscribe", "a");
      hub.child.kill("SIGTERM");
      assert.match((await reasons.next()).message, /shutting down/);
    });
  });
}

test("MessagePack's bytes and dates reach a JSON client", async (t) => {
  const hub = await startHub(t);
  const [packed, json] = [await connect(t, hub, { format: "MessagePack" }), await connect(t, hub)];
  const streamed = stream(json.connection, "a");
  for (const { connection } of [packed, json]) await connection.invoke("Subscribe", "a");

  await packed.connection.invoke("Publish", "a", Uint8Array.of(0xff, 0));
  assert.deepEqual([...(await packed.messages.next()).data], [0xff, 0]);
  assert.deepEqual(await json.messages.next(), { channel: "a", data: "/wA=", meta: { encoding: "base64" } });
  assert.deepEqual(await streamed.items.next(), { encoding: "base64", data: "/wA=" });

  const dates = [0, -1, 1_709_251_199_999, 253_402_300_799_000].map((millis) => new Date(millis));
  await packed.connection.invoke("Publish", "a", dates);
  assert.deepEqual((await json.messages.next()).data, JSON.parse(JSON.stringify(dates)));
});

test("JSON that the MessagePack client would choke on reaches it as text", async (t) => {
  const { connection, messages } = await connect(t, await startHub(t), { format: "MessagePack" });
  await connection.invoke("Subscribe", "a");
  await connection.invoke("Publish", "a", '{"__proto__":1}');
  assert.equal((await messages.next()).data, '{"__proto__":1}');
});

test("negotiation can be skipped, and a retained value comes first", async (t) => {
  const hub = await startHub(t);
  await hub.publish("state", "kept", { retain: true });
  const { connection, messages } = await connect(t, hub, { skipNegotiation: true });
  await connection.invoke("Subscribe", "state");
  assert.deepEqual(await messages.next(), { channel: "state", data: "kept", meta: { retained: true } });
});

test("a new connection resumes from a position", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[[channels]]\nmatch = "a"\nhistory = 10`);
  const first = await connect(t, hub, { format: "MessagePack" });
  await first.connection.invoke("Subscribe", "a", null);
  for (const data of ["had", "missed"]) await hub.publish("a", data);
  const { epoch, offset } = (await first.messages.next()).meta;

  const second = await connect(t, hub);
  await second.connection.invoke("Subscribe", "a", `${epoch}-${offset}`);
  assert.deepEqual(await second.messages.next(), { channel: "a", data: "missed", meta: { epoch, offset: offset + 1 } });
});

test("a client that only sends is pinged all the same", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\nkeep_alive_seconds = 1`);
  const pinged = ["WebSockets", "ServerSentEvents"].map(async (transport) => {
    const { connection } = await connect(t, hub, { transport });
    const receive = t.mock.method(connection.connection.transport, "onreceive");
    await until(async () => {
      await connection.send("Publish", "a", 1);
      return receive.mock.calls.filter((call) => call.arguments[0] === '{"type":6}\x1e').length >= 2;
    }, "two pings");
  });
  await Promise.all(pinged);
});

test("a connection ends with its token, unless it polls and can get a new one", async (t) => {
  const hub = await startHub(t, TOKENS);
  const grant = { subscribe: ["a"], publish: ["a"] };
  const [lasting, narrower] = [await hub.token(grant), await hub.token({})];
  const brief = await hub.token({ ...grant, ttl: 6 });
  const join = async (variant, next) => {
    const tokens = [brief];
    const client = await connect(t, hub, { ...variant, accessTokenFactory: () => tokens.shift() ?? next });
    await client.connection.invoke("Subscribe", "a");
    return client;
  };
  const polling = { transport: "LongPolling" };
  const [renewed, demoted, stale, ...others] = await Promise.all([
    ...[lasting, narrower, brief].map((next) => join(polling, next)),
    ...["WebSockets", "ServerSentEvents"].map((transport) => join({ transport }, brief)),
  ]);

  for (const { closed } of others) assert.match((await closed()).message, /token has expired/);
  assert.equal((await stale.closed()).statusCode, 401);
  assert.equal((await demoted.closed()).statusCode, 403);
  await renewed.connection.invoke("Publish", "a", "still here");
  assert.equal((await renewed.messages.next()).data, "still here");
});

test("the manual's example runs", async (t) => {
  const hub = await startHub(t);
  const [, example] = (await readFile(`${ROOT}docs/signalr.md`, "utf8")).match(/```js\n(.*?)```/s);
  const flags = ["--input-type=module", "--eval", example.replace("http://127.0.0.1:8080", hub.http)];
  const { stdout } = await promisify(execFile)(process.execPath, flags, { cwd: `${ROOT}tests/js`, timeout: 60_000 });
  assert.match(stdout, /news.today Hello/);
});
