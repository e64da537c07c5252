// The amqp, amqp1 and stomp bridges against one RabbitMQ, which is killed and restarted once.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { createServer as createTcpServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { createServer } from "node:tls";

import { compliance, listen, startBridge, survivesRefusal } from "./support/bridges.js";
import { PASSWORD, RABBIT_MESSAGE_BYTES, freePort, relayTo, startMutableRelay, startRabbitMq, stompClient, urlOf } from "./support/brokers.js";
import { startService } from "./support/compose.js";
import { Inbox, until } from "./support/inbox.js";

const cleanups = [];
after(() => Promise.all(cleanups.map((cleanup) => cleanup())));
const rabbit = await startRabbitMq({ after: (cleanup) => cleanups.push(cleanup) });

/** Each kind's keys for hearing a routing key of `amq.topic`, and for sending to it by the same name. */
const KEYS = {
  amqp: (key, wrong) => `url = "${urlOf("amqp", rabbit.ports.amqp, wrong)}"\nsubscribe = ["${key}"]\nqueue = "${key}"`,
  amqp1: (key, wrong) => `url = "${urlOf("amqp", rabbit.ports.amqp, wrong)}"\nsubscribe = ["/topic/${key}"]\nprefix = "/topic/"`,
  stomp: (key, wrong) => `url = "${urlOf("stomp", rabbit.ports.stomp, wrong)}"\nsubscribe = ["/topic/${key}"]`,
};
const CAUSES = { amqp: /ACCESS.REFUSED/, amqp1: /cannot log in.*Auth/, stomp: /Access refused/ };

for (const kind of Object.keys(KEYS)) {
  test(`${kind}: headers cross, and a channel that is mapped both ways has each message once`, async (t) => {
    const rules = `inward = [{ from = "${kind}-chat.#", to = "chat.#" }]\noutward = [{ from = "chat.#", to = "${kind}-chat.#" }]`;
    const { hub, heard, live } = await startBridge(t, kind, `${KEYS[kind](`${kind}-chat.#`)}\n${rules}`);
    const [local, remote, client] = [await listen(t, hub, "chat.#"), new Inbox(), await stompClient(t, rabbit.ports.stomp)];
    await client.subscribe(`/topic/${kind}-chat.#`, ({ body }) => remote.push(body));
    await live();

    const traceparent = `00-${"1".repeat(32)}-${"2".repeat(16)}-01`;
    const described = { event: "said", contentType: "text/plain", headers: { colour: "red: dark", traceparent } };
    await hub.publish("chat.a", "ours", described);
    const { channel, event, contentType, headers } = await heard.next();
    assert.deepEqual([channel, event, contentType, headers.colour], [`b.in.${kind}-chat.a`, "said", "text/plain", "red: dark"]);
    assert.equal(headers.traceparent, traceparent);
    await client.send(`/topic/${kind}-chat.a`, "theirs");
    assert.equal((await heard.next()).data, "theirs");
    await hub.publish("chat.a", "last");
    assert.deepEqual((await local.take(3)).map(({ data }) => data), ["ours", "theirs", "last"]);
    assert.deepEqual(await remote.take(3), ["ours", "theirs", "last"]);
  });
}

test("the hub of Compose's rabbitmq profile reaches the broker", async (t) => {
  const given = { BROKER_PASSWORD: PASSWORD, WIREHUB_AUTH__ANONYMOUS__PUBLISH: '["rabbit.#"]', WIREHUB_AUTH__ANONYMOUS__SUBSCRIBE: '["rabbit.#"]' };
  const hub = await startService(t, "hub-rabbitmq", { "rabbitmq:5672": rabbit.ports.amqp }, given);
  const heard = await listen(t, hub, "rabbit.in.compose");
  await hub.publish("rabbit.out.compose", "there and back");
  assert.equal((await heard.next()).data, "there and back");
});

test("stomp: 1.0 and 1.1 acknowledge, past the prefetch", async (t) => {
  const client = await stompClient(t, rabbit.ports.stomp);
  for (const version of ["1.0", "1.1"]) {
    const { heard, live } = await startBridge(t, "stomp", `${KEYS.stomp(`v${version}`)}\nversions = ["${version}"]\nprefetch = 1`);
    await live();
    for (const text of ["a", "b", "c"]) await client.send(`/topic/v${version}`, text);
    assert.deepEqual((await heard.take(3)).map(({ data }) => data), ["a", "b", "c"]);
  }
});

test("amqp1: an anonymous login sends to a queue and receives from it", async (t) => {
  const { hub, heard, live } = await startBridge(t, "amqp1", `url = "amqp://127.0.0.1:${rabbit.ports.amqp}"\nsubscribe = ["jobs"]`);
  await live();
  const texts = Array.from({ length: 250 }, (_, index) => `job ${index}`);
  for (const text of texts) await hub.publish("b.out.jobs", text);
  assert.deepEqual((await heard.take(texts.length)).map(({ channel, data }) => `${channel} ${data}`), texts.map((text) => `b.in.jobs ${text}`));
});

test("amqp1: a message that is undecodable, too deep or too large costs only itself", async (t) => {
  const { hub, heard, statuses, status, live } = await startBridge(t, "amqp1", KEYS.amqp1("odd"), "[limits]\nmessage_bytes = 700000");
  const client = await stompClient(t, rabbit.ports.stomp);
  await live();
  // RabbitMQ takes the body of a message of this type for AMQP 1.0's sections.
  const sendSections = (hex) => client.send("/topic/odd", Buffer.from(hex, "hex"), { type: "amqp-1.0" });
  const word = (number) => number.toString(16).padStart(8, "0");
  const lists = (depth) => `${Array.from({ length: depth }, (_, index) => `d0${word(9 * (depth - index) - 4)}00000001`).join("")}40`;
  const [VALUE, FOOTER] = ["005377", "005378"];
  const withKey = (value) => `d1${word(7 + value.length / 2)}00000002a3016b${value}`;
  const refusals = [
    [() => sendSections(`${VALUE}a102fffe`), "cannot be decoded.*UTF-8"],
    [() => sendSections(VALUE + lists(4000)), "over 64 levels"],
    [() => sendSections(`${VALUE}d0${word(4 + 3 * 10)}00000003${`f0${word(65536)}${word(65536)}40`.repeat(3)}`), "cannot be decoded"],
    [() => sendSections(`${VALUE}40${FOOTER}${withKey(lists(4000))}`), "over 64 levels"],
    [() => client.send("/topic/odd", "x".repeat(700_001)), "larger than the limit of 700000 bytes"],
  ];
  for (const [index, [send, cause]] of refusals.entries()) {
    await send();
    await status(({ reason }) => new RegExp(`lost: ${index + 1} .*${cause}`).test(reason));
  }
  await sendSections(VALUE + lists(63));
  assert.equal(JSON.stringify((await heard.next()).data), `${"[".repeat(63)}null${"]".repeat(63)}`);
  const inManyFrames = "\0".repeat(600_000);
  await client.send("/topic/odd", Buffer.from(inManyFrames));
  assert.ok((await heard.next()).data === inManyFrames);
  assert.ok(!statuses.items.some(({ data }) => data.state === "down"), hub.output());
});

test("amqp: a return, a key that is too long and a missing virtual host are told", async (t) => {
  const url = urlOf("amqp", rabbit.ports.amqp);
  const { hub, status } = await startBridge(t, "amqp", `url = "${url}"\nexchange = "own"\nexchange_type = "direct"`);
  await hub.publish("b.out.nowhere", "lost");
  await status(({ reason }) => /lost: 1 .*"nowhere": NO_ROUTE/.test(reason));
  await hub.publish(`b.out.${"k".repeat(256)}`, "lost");
  await status(({ state, reason }) => state === "live" && /lost: 2 .*too long/.test(reason));
  const elsewhere = await startBridge(t, "amqp", `url = "${url}/elsewhere"`);
  await elsewhere.status(({ reason }) => /vhost elsewhere not found/.test(reason));
});

test("a message over which the broker hangs up is given up, and a lapsed heart-beat is noticed", async (t) => {
  const refusals = {
    amqp: [KEYS.amqp("refusing.amqp"), "refusing.amqp", ["b.out.bad", "bad", { headers: { "reply-to": "amq.rabbitmq.reply-to" } }]],
    amqp1: [KEYS.amqp1("refusing.amqp1").replace('prefix = "/topic/"', 'prefix = "/exchange/"'), "topic.refusing.amqp1", ["b.out.missing/key", "bad"]],
    large: [KEYS.amqp1("refusing.large"), "refusing.large", ["b.out.large", "x".repeat(RABBIT_MESSAGE_BYTES + 1)], "amqp1"],
    stomp: [KEYS.stomp("refusing.stomp"), "refusing.stomp", ["b.out.bad", "bad", { headers: { expiration: "soon" } }]],
  };
  const [client, relay] = [await stompClient(t, rabbit.ports.stomp), await startMutableRelay(t, rabbit.ports.amqp)];
  const refused = async ([row, [keys, name, message, kind = row]]) => {
    const received = new Inbox();
    await client.subscribe(`/topic/refusing.${row}`, ({ body }) => received.push({ data: body }));
    await survivesRefusal(await startBridge(t, kind, keys), `b.out.${name}`, message, received);
  };
  const lapsed = async () => {
    const { statuses, live } = await startBridge(t, "amqp", `url = "${urlOf("amqp", relay.port)}"\nheartbeat_seconds = 1`);
    await live();
    relay.mute();
    await until(() => statuses.items.some(({ data }) => data.state === "stale"), "the lapse");
    await live();
  };
  await Promise.all([...Object.entries(refusals).map(refused), lapsed()]);
});

test("amqp: a broker that is short of memory blocks what goes out, and not what comes in", async (t) => {
  const [client, texts] = [await stompClient(t, rabbit.ports.stomp), ["a", "b", "c"]];
  for (const text of texts) await client.send("/queue/backlog", text);
  // The hub has a message to send before it can reach the queue.
  const gate = createTcpServer(relayTo(rabbit.ports.amqp));
  t.after(() => gate.close());
  const port = await freePort();
  const { hub, heard, status, live } = await startBridge(t, "amqp", `url = "${urlOf("amqp", port)}"\nexchange = ""\nqueue = "backlog"\nprefetch = 1`);
  await hub.publish("b.out.backlog", "held up");

  await rabbit.control("set_vm_memory_high_watermark", "0");
  try {
    gate.listen(port, "127.0.0.1");
    await status(({ state, reason }) => state === "stale" && /takes no messages for now: "low on memory"/.test(reason));
    assert.deepEqual((await heard.take(3)).map(({ data }) => data), texts);
  } finally {
    await rabbit.control("set_vm_memory_high_watermark", "0.4");
  }
  assert.equal((await heard.next()).data, "held up");
  await live();
});

test("each kind speaks TLS, to a server that it trusts", async (t) => {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-"));
  t.after(() => rm(folder, { recursive: true }));
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test";
  const extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
  execFileSync("openssl", `${request} ${extensions}`.split(" "), { cwd: folder, stdio: "ignore" });
  const identity = { key: await readFile(join(folder, "key")), cert: await readFile(join(folder, "cert")) };
  for (const [kind, scheme] of Object.entries({ amqp: "amqp", amqp1: "amqp", stomp: "stomp" })) {
    const front = createServer(identity, relayTo(rabbit.ports[scheme]));
    t.after(() => front.close());
    await once(front.listen(0, "127.0.0.1"), "listening");
    const keys = `url = "${urlOf(`${scheme}s`, front.address().port)}"`;
    await (await startBridge(t, kind, keys)).status(({ reason }) => /certificate/.test(reason));
    await (await startBridge(t, kind, keys, "", { env: { SSL_CERT_FILE: join(folder, "cert") } })).live();
  }
});

/** The other side of a bridge, with a durable queue for what comes out. */
async function peerOf(t, kind, name = kind) {
  const received = new Inbox();
  let client;
  const start = async () => {
    await rabbit.start();
    client = await stompClient(t, rabbit.ports.stomp);
    // Nothing is acknowledged, so after the restart the queue gives all that it has ever had.
    received.items.length = 0;
    const durable = { id: name, durable: "true", "auto-delete": "false", ack: "client" };
    await client.subscribe(`/topic/to.${name}`, ({ body }) => received.push(body), durable);
  };
  await start();
  return {
    config: ({ wrongPassword }) => KEYS[kind](`from.${name}`, wrongPassword),
    cause: CAUSES[kind],
    secret: "ssword-not",
    inName: `from.${name}`,
    outName: `to.${name}`,
    send: (text) => client.send(`/topic/from.${name}`, text),
    received,
    keeps: true,
    stop: rabbit.stop,
    start,
  };
}

/** Both RabbitMQ and the hub are killed in the middle of a stream on a durable channel. */
async function* durableSteps(t, peer) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-"));
  cleanups.push(() => rm(folder, { recursive: true }));
  const storage = `[server]\ndata_dir = "${folder}"\n[[channels]]\nmatch = "b.*.*.durable"\ndurable = true`;
  const start = () => startBridge(t, "amqp", `buffer_bytes = 1\n${peer.config({})}`, storage);
  const kill = ({ hub }) => (hub.child.kill("SIGKILL"), hub.exited);
  const sent = [];
  const publish = async ({ hub }) => {
    sent.push(`order ${sent.length}`);
    assert.equal((await hub.publish("b.out.to.durable", sent.at(-1))).status, 200);
  };

  const first = await start();
  await first.live();
  await kill(first);
  await peer.send("while the hub was away");
  const second = await start();
  let isStreaming = true;
  const stream = (async () => {
    while (isStreaming) await publish(second);
  })();
  await until(() => peer.received.items.length >= 150, "the stream");

  yield;
  isStreaming = false;
  await stream;
  for (let count = 0; count < 20; count++) await publish(second);
  await kill(second);

  yield;
  const third = await start();
  await until(() => peer.received.items.includes(sent.at(-1)), "the rest of the stream");
  assert.deepEqual(new Set(peer.received.items), new Set(sent));
  assert.equal(peer.received.items.filter((text) => text === sent[0]).length, 1, "it resumes, and does not start over");
  const history = () => fetch(`${third.hub.http}/api/history?channel=b.in.from.durable`).then((response) => response.text());
  await until(async () => (await history()).includes("while the hub was away"), "what RabbitMQ kept");
}

compliance(...Object.keys(KEYS).map((kind) => ({ kind, start: (t) => peerOf(t, kind) })), {
  kind: "amqp",
  start: (t) => peerOf(t, "amqp", "durable"),
  steps: durableSteps,
});
