// STOMP 1.0, 1.1 and 1.2, with stomp.js.

import assert from "node:assert/strict";
import { createConnection } from "node:net";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { openSocket } from "./support/socket.js";
import { bodies, confirmed, connect, subscribe } from "./support/stomp.js";

/** A bare socket past its CONNECT. */
async function rawClient(t, hub, headers = "") {
  const raw = await openSocket(t, `${hub.ws}/stomp`, ["v10.stomp", "v12.stomp", "v11.stomp"]);
  assert.equal(raw.socket.protocol, "v12.stomp");
  raw.socket.send(`CONNECT\naccept-version:1.2\n${headers}\n\0`);
  assert.match(await raw.frames.next(), /^CONNECTED\n/);
  return raw;
}

for (const version of ["1.0", "1.1", "1.2"]) {
  test(`STOMP ${version} carries text and bytes, in order, until UNSUBSCRIBE`, async (t) => {
    const hub = await startHub(t);
    const sender = await connect(t, hub, { version, splitLargeFrames: true });
    const receiver = await connect(t, hub, { version });
    assert.equal(receiver.connectedVersion, version);
    const subscription = await subscribe(receiver, "/topic/a.*", { ack: "client" });

    const texts = ["", '"é"\n\0', "x".repeat(256 * 1024)];
    const binaryBody = Uint8Array.of(0xff, 0, 0x0a);
    for (const body of texts) sender.publish({ destination: "/topic/a.b", body });
    sender.publish({ destination: "/topic/a.c", binaryBody, headers: { event: "tick", mine: "1" } });
    assert.deepEqual(await bodies(receiver, 3), texts);
    const last = await receiver.inbox.next();
    assert.deepEqual(last.binaryBody, binaryBody);
    assert.deepEqual([last.headers.destination, last.headers.event, last.headers.mine], ["/topic/a.c", "tick", "1"]);
    await confirmed(receiver, last.ack);

    await confirmed(receiver, subscription.unsubscribe);
    await subscribe(receiver, "/topic/marker");
    const unclaimed = [];
    receiver.onUnhandledMessage = (message) => unclaimed.push(message);
    sender.publish({ destination: "/topic/a.b", body: "unheard" });
    sender.publish({ destination: "/topic/marker", body: "end" });
    assert.deepEqual([await bodies(receiver, 1), unclaimed], [["end"], []]);
  });
}

test("a header reaches 1.2 unchanged, and cannot break a 1.0 frame", async (t) => {
  const hub = await startHub(t);
  const [modern, old] = await Promise.all([connect(t, hub), connect(t, hub, { version: "1.0" })]);
  await Promise.all([subscribe(modern, "/topic/a"), subscribe(old, "/topic/a")]);
  const note = "a:b\\d\r\nforged:yes\n\nbody";
  modern.publish({ destination: "/topic/a", body: "hi", headers: { note } });
  assert.equal((await modern.inbox.next()).headers.note, note);
  const { headers, body } = await old.inbox.next();
  assert.deepEqual([headers.note, headers.forged, body], [undefined, undefined, "hi"]);
});

test("each subscription gets a copy, starting with what is retained", async (t) => {
  const client = await connect(t, await startHub(t));
  client.publish({ destination: "/topic/a", body: "kept", headers: { retain: "true" } });
  const ids = [(await subscribe(client, "/topic/a")).id, (await subscribe(client, "/topic/#")).id];
  client.publish({ destination: "/topic/a", body: "live" });
  assert.deepEqual(
    (await client.inbox.take(4)).map(({ body, headers }) => `${body} ${headers.subscription}`).sort(),
    ["kept", "live"].flatMap((body) => ids.map((id) => `${body} ${id}`)),
  );
});

test("a transaction is published at COMMIT, and never after ABORT", async (t) => {
  const client = await connect(t, await startHub(t));
  await subscribe(client, "/topic/a");
  const [kept, dropped] = [client.begin(), client.begin()];
  const send = (body, headers) => client.publish({ destination: "/topic/a", body, headers });
  send("first", { transaction: kept.id });
  send("aborted", { transaction: dropped.id });
  send("second", { transaction: kept.id });
  send("outside");
  dropped.abort();
  kept.commit();
  assert.deepEqual(await bodies(client, 3), ["outside", "first", "second"]);
});

test("DISCONNECT gets its receipt", async (t) => {
  const farewells = new Inbox();
  const client = await connect(t, await startHub(t), { onDisconnect: farewells.push });
  await client.deactivate();
  assert.equal((await farewells.next()).command, "RECEIPT");
});

test("a refusal is an ERROR that says why", async (t) => {
  const hub = await startHub(t);
  const guest = { connectHeaders: { login: "guest", passcode: "guest" } };
  await assert.rejects(connect(t, hub, guest), /wrong credentials/);

  const client = await connect(t, hub);
  client.publish({ destination: "/topic/private-a", headers: { receipt: "r" } });
  const { headers } = await client.errors.next();
  assert.match(headers.message, /not allowed/);
  assert.equal(headers["receipt-id"], "r");
});

test("the hub sends heart-beats, and closes a client that sends none", async (t) => {
  const hub = await startHub(t);
  const beats = new Inbox();
  const [, silent] = await Promise.all([
    connect(t, hub, { heartbeatIncoming: 1000, heartbeatOutgoing: 0, onHeartbeatReceived: beats.push }),
    rawClient(t, hub, "heart-beat:1000,0\n"),
  ]);
  await beats.take(1);
  assert.match(await silent.frames.next(), /^ERROR\nmessage:the client has been silent/);
  await silent.closed;
});

test("STOMP runs over plain TCP", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[stomp]\ntcp_listen = "127.0.0.1:0"`);
  const listener = await connect(t, hub);
  await subscribe(listener, "/topic/a");
  const [, port] = await until(() => hub.output().match(/tcp:\/\/127\.0\.0\.1:(\d+)\s/), "the TCP port");
  const socket = createConnection(port, "127.0.0.1");
  socket.write("STOMP\naccept-version:1.2\n\n\0SEND\ndestination:/topic/a\n\nhi\0DISCONNECT\nreceipt:r\n\n\0");
  assert.match(await text(socket), /^CONNECTED\n.*RECEIPT\nreceipt-id:r\n/s);
  assert.deepEqual(await bodies(listener, 1), ["hi"]);
});

test("malformed input closes its sender and nobody else", async (t) => {
  const hub = await startHub(t);
  const bystander = await connect(t, hub);
  await subscribe(bystander, "/topic/#");

  const send = "SEND\ndestination:/topic/a\n";
  for (const [input, cause] of [
    ["HELLO\n\n\0", "unknown command"],
    [`${send}k:\\t\n\n\0`, "escape"],
    [`${send}content-length:1\n\nab\0`, "longer than its content-length"],
    [`${send}content-length:99999999999\n\n`, "larger than the limit"],
    [Buffer.from(`${send}k:\xff\n\n\0`, "latin1"), "not UTF-8"],
  ]) {
    const raw = await rawClient(t, hub);
    raw.socket.send(input);
    assert.match(await raw.frames.next(), new RegExp(`^ERROR\nmessage:.*${cause}`));
    await raw.closed;
  }

  bystander.publish({ destination: "/topic/a", body: "undisturbed" });
  assert.deepEqual(await bodies(bystander, 1), ["undisturbed"]);
});
