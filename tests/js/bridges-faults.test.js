// Bridges when the other side refuses, falls silent or is far away, and when the hub stops.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { describe, test } from "node:test";

import { listen, startBridge, survivesRefusal } from "./support/bridges.js";
import { relayTo, startMutableRelay } from "./support/brokers.js";
import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { standIn } from "./support/links.js";
import { connect, tcpPort } from "./support/mqtt.js";
import { authority } from "./support/tls.js";

const TCP = `[mqtt]\ntcp_listen = "127.0.0.1:0"\n[stomp]\ntcp_listen = "127.0.0.1:0"\n`;

/** Like ActiveMQ, it reads one frame from each text message. It keeps back the receipts of SENDs until `release()`. */
async function stompServer(t) {
  const frames = [];
  let [held, say] = [[]];
  const server = await standIn(t, {
    accept(socket) {
      say = (head, body = "") => socket.send(`${head}\n\n${body}\0`);
      socket.on("message", (bytes, isBinary) => {
        if (isBinary) return;
        const [frame] = String(bytes).split("\0");
        const receipt = `RECEIPT\nreceipt-id:${frame.match(/^receipt:(.*)/m)?.[1]}`;
        frames.push(frame);
        if (frame.startsWith("CONNECT")) say("CONNECTED\nversion:1.2");
        else if (frame.startsWith("SEND") && held) held.push(receipt);
        else if (!frame.startsWith("ACK")) say(receipt);
      });
    },
  });
  return {
    keys: `url = "${server.ws}"\nsubscribe = ["/queue/a", "/queue/b"]`,
    heard: (command) => frames.filter((frame) => frame.startsWith(command)).map((frame) => frame.split("\n").filter(Boolean).at(-1)),
    deliver: (id) => say(`MESSAGE\ndestination:/queue/a\nack:${id}`, id),
    release: () => (held.forEach((receipt) => say(receipt)), (held = null)),
  };
}

describe("a bridge", { concurrency: true }, () => {
  test("gives up only the message over which an MQTT broker hangs up", async (t) => {
    const far = await startHub(t, `${OPEN}\n[limits]\nmessage_bytes = 1024`);
    const received = await listen(t, far, "a");
    const bridge = await startBridge(t, "mqtt", `url = "${far.ws}/mqtt"`);
    await survivesRefusal(bridge, "b.out.a", ["b.out.a", "x".repeat(2000)], received);
  });

  for (const [kind, key] of Object.entries({ mqtt: "keep_alive_seconds", stomp: "heartbeat_seconds" })) {
    test(`notices that a broker of ${kind} has fallen silent`, async (t) => {
      const far = await startHub(t, `${OPEN}\n${TCP}`);
      const relay = await startMutableRelay(t, await tcpPort(far, kind));
      const { statuses, live } = await startBridge(t, kind, `url = "tcp://127.0.0.1:${relay.port}"\n${key} = 1`);
      await live();
      relay.mute();
      await until(() => statuses.items.some(({ data }) => data.state === "stale"), "the lapse");
      await live();
    });
  }

  test("speaks mqtts through a proxy", async (t) => {
    const [{ toml, caFile }, asked] = [await authority(t), new Inbox()];
    const far = await startHub(t, `${OPEN}\n${TCP}\n${toml}listeners = ["mqtt"]`);
    const port = await tcpPort(far, "mqtt");
    const proxy = createServer((socket) =>
      socket.once("data", (head) => {
        asked.push(String(head).split(" HTTP")[0]);
        socket.write("HTTP/1.1 200 OK\r\n\r\n");
        relayTo(port)(socket);
      }),
    );
    t.after(() => proxy.close());
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    const keys = `url = "mqtts://127.0.0.1:${port}"\nproxy = "http://127.0.0.1:${proxy.address().port}"\nsubscribe = ["a"]`;
    const { heard, live } = await startBridge(t, "mqtt", keys, "", { env: { SSL_CERT_FILE: caFile } });
    await live();
    await far.publish("a", "hello");
    assert.equal((await heard.next()).data, "hello");
    assert.equal(await asked.next(), `CONNECT 127.0.0.1:${port}`);
  });

  test("with an MQTT client id gets what came while the hub was away", async (t) => {
    const far = await startHub(t);
    const history = `[[channels]]\nmatch = "b.in.#"\nhistory = 10`;
    const start = () => startBridge(t, "mqtt", `url = "${far.ws}/mqtt"\nclient_id = "kept"\nsubscribe = ["a"]`, history);
    const first = await start();
    await first.live();
    first.hub.child.kill("SIGKILL");
    await first.hub.exited;
    const sender = await connect(t, far);
    await sender.publishAsync("a", "meanwhile", { qos: 1 });
    const { hub } = await start();
    await until(async () => (await (await fetch(`${hub.http}/api/history?channel=b.in.a`)).text()).includes("meanwhile"), "the kept message");
  });

  test("of a stopping hub empties its buffer, and leaves what arrives to the broker", async (t) => {
    const server = await stompServer(t);
    const { hub, live } = await startBridge(t, "stomp", server.keys);
    await live();
    server.deliver("early");
    const texts = Array.from({ length: 120 }, (_, index) => `text ${index}`);
    for (const text of texts) await hub.publish("b.out.a", text);
    await until(() => server.heard("ACK").length, "an acknowledgement");

    hub.child.kill("SIGTERM");
    await until(() => hub.publish("other", "").then(({ ok }) => !ok, () => true), "the hub to close");
    server.deliver("late");
    server.release();
    await hub.exited;
    await until(() => server.heard("SEND").length === texts.length, "the rest of the buffer");
    assert.deepEqual([server.heard("SEND"), server.heard("ACK")], [texts, ["id:early"]]);
    assert.doesNotMatch(hub.output(), /never confirmed/);
  });

  test("loses a frame that is too large for the hub, and not its connection", async (t) => {
    const server = await standIn(t, { accept: (socket) => socket.on("message", () => (socket.send("x".repeat(5 << 20)), socket.send("next"))) });
    const { hub, heard, status } = await startBridge(t, "websocket", `url = "${server.ws}"`);
    await hub.publish("b.out.a", "go");
    assert.equal((await heard.next()).data, "next");
    await status(({ state, reason }) => state === "live" && /lost: 1 .*larger than the limit/.test(reason));
  });
});
