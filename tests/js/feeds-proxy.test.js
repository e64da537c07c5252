// A feed's sockets and REST requests go through its proxy.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { describe, test } from "node:test";

import { SPOT } from "./support/dialects.js";
import { follow, watchStatus, withFeed } from "./support/feeds.js";
import { startHub } from "./support/hub.js";
import { startVenue } from "./support/venue.js";

/** Each reads a client's greeting, and returns what of it is for the venue, or null for a wrong password. */
const GREETINGS = {
  async http(socket) {
    const head = String(await once(socket, "data"));
    if (!head.includes(`Basic ${btoa("user:pass word")}`)) return (socket.end("HTTP/1.1 407 No\r\n\r\n"), null);
    if (!head.startsWith("CONNECT")) return head;
    socket.write("HTTP/1.1 200 OK\r\n\r\n");
    return "";
  },
  async socks5(socket) {
    const answer = async (bytes) => {
      const [heard] = await once(socket, "data");
      socket.write(Buffer.from(bytes));
      return heard;
    };
    await answer([5, 2]);
    assert.match(String(await answer([1, 0])), /user.pass word$/s);
    await answer([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]);
    return "";
  },
};

/** The feed's own address is the proxy's port, which speaks no WebSocket: only the proxy knows the venue's. */
async function start(t, scheme, password) {
  const venue = await startVenue(t, SPOT);
  const proxy = createServer(async (socket) => {
    socket.on("error", () => {}); // The hub is killed at the end.
    const start = await GREETINGS[scheme](socket);
    if (start === null) return;
    const onward = connect(new URL(venue.url).port, "127.0.0.1").on("error", () => {});
    onward.write(start);
    socket.pipe(onward).pipe(socket);
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  t.after(() => proxy.close());
  const address = `127.0.0.1:${proxy.address().port}`;
  const hub = await startHub(t, withFeed({ url: `ws://${address}`, proxy: `${scheme}://user:${password}@${address}` }));
  return { venue, hub, client: await follow(t, hub, ["binance.book.abc"]) };
}

describe("a proxy", { concurrency: true }, () => {
  for (const scheme of Object.keys(GREETINGS)) {
    test(`that speaks ${scheme} carries a book`, async (t) => {
      const { venue, client } = await start(t, scheme, "pass%20word");
      await client.book("binance.book.abc").matches(venue.book("abc"));
    });
  }

  test("that refuses is named in the status, and its password is not", async (t) => {
    const { hub } = await start(t, "http", "hunter2");
    await (await watchStatus(t, hub)).reaches("down", /through the proxy.*authorization/);
    assert.doesNotMatch(hub.output(), /hunter2/);
  });
});
