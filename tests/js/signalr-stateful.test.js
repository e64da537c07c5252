// Stateful reconnect, through a proxy that loses bytes and breaks sockets.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createConnection, createServer } from "node:net";
import { test } from "node:test";

import { OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { connect, stream } from "./support/signalr.js";

const build = (builder) => builder.withStatefulReconnect({ bufferSize: 100_000 });

async function startProxy(t, hub) {
  const links = new Set();
  const server = createServer((client) => {
    const link = { client, hub: createConnection(hub.port, "127.0.0.1"), deaf: new Set(), lost: 0 };
    for (const [from, to] of [["client", "hub"], ["hub", "client"]]) {
      link[from].on("data", (bytes) => (link.deaf.has(to) ? (link.lost += bytes.length) : link[to].write(bytes)));
      link[from].on("end", () => link[to].end());
      link[from].on("error", () => {}); // Breaking them is the point.
    }
    links.add(link);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = (...sides) => links.forEach((link) => sides.forEach((side) => link[side].destroy()));
  t.after(() => {
    cut("client", "hub");
    server.close();
  });
  return {
    http: `http://127.0.0.1:${server.address().port}`,
    cut,
    /** From now on, the open links lose whatever is bound for `side`. */
    deafen: (side) => links.forEach((link) => link.deaf.add(side)),
    lost: () => [...links].reduce((sum, link) => sum + link.lost, 0),
  };
}

for (const format of ["JSON", "MessagePack"]) {
  test(`${format}: nothing is lost or doubled, whichever way the socket breaks`, async (t) => {
    const hub = await startHub(t);
    const proxy = await startProxy(t, hub);
    const { connection, messages } = await connect(t, proxy, { format, build });
    const witness = await connect(t, hub);
    const { items } = stream(connection, "a");
    for (const client of [connection, witness.connection]) await client.invoke("Subscribe", "a");

    // Where only the client's side is cut, the hub's old socket still looks alive.
    for (const [deaf, sides] of [
      ["client", ["client", "hub"]],
      ["hub", ["client", "hub"]],
      ["client", ["client"]],
      ["hub", ["client"]],
    ]) {
      const values = Array.from({ length: 100 }, (_, n) => `${deaf} ${sides} ${n}`);
      const lostBefore = proxy.lost();
      proxy.deafen(deaf);
      const published = values.map((value) => connection.invoke("Publish", "a", value));
      await until(() => proxy.lost() > lostBefore, "bytes to be lost");
      proxy.cut(...sides);

      await Promise.all(published);
      assert.deepEqual(await items.take(values.length), values);
      for (const inbox of [messages, witness.messages]) {
        assert.deepEqual((await inbox.take(values.length)).map(({ data }) => data), values);
      }
    }
    await connection.invoke("Publish", "a", "end");
    assert.equal((await messages.next()).data, "end");
  });
}

test("a client sends many times its buffer, and gets megabytes that it missed", async (t) => {
  const hub = await startHub(t);
  const proxy = await startProxy(t, hub);
  const { connection, messages } = await connect(t, proxy, { build });
  const publisher = await connect(t, hub, { build });
  await connection.invoke("Subscribe", "a");

  proxy.deafen("client");
  const values = Array.from({ length: 200 }, (_, n) => `${n} `.padEnd(50_000, "x"));
  for (const value of values) await publisher.connection.invoke("Publish", "a", value);
  proxy.cut("client", "hub");
  assert.ok((await messages.take(values.length)).every(({ data }, n) => data === values[n]));
});

test("a client that falls too far behind is told so", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[signalr]\nbuffer_bytes = 10000`);
  const { connection, closed } = await connect(t, hub, { build });
  await connection.invoke("Subscribe", "a");
  await hub.publish("a", "x".repeat(20_000));
  assert.match((await closed()).message, /slow consumer/);
});

test("on another transport the client goes without", async (t) => {
  const { connection } = await connect(t, await startHub(t), { transport: "LongPolling", build });
  assert.equal((await connection.invoke("Call", "hub.Echo", 1)).params, 1);
});
