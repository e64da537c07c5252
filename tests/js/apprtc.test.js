// WebRTC signalling: AppRTC's room server and relay, and two Chromium pages that meet through them.

import assert from "node:assert/strict";
import { test } from "node:test";

import { launchChromium, servePage } from "./support/browser.js";
import { OPEN, TOKENS, startHub } from "./support/hub.js";
import { openSocket } from "./support/socket.js";

const post = (hub, path, body) => fetch(hub.http + path, { method: "POST", body });
const ask = async (hub, path, body) => (await post(hub, path, body)).json();

async function relay(t, hub, query = "") {
  const { socket, frames, closed } = await openSocket(t, `${hub.ws}/apprtc${query}`);
  const send = (command) => socket.send(typeof command === "string" ? command : JSON.stringify(command));
  return { send, closed, next: async () => JSON.parse(await frames.next()) };
}

async function register(t, hub, roomid, clientid) {
  const client = await relay(t, hub);
  client.send({ cmd: "register", roomid, clientid });
  // Success has no answer, but an unknown command has, and leaves the socket open.
  client.send({ cmd: "marker" });
  client.waiting = [];
  for (let frame; !(frame = await client.next()).error; ) client.waiting.push(frame.msg);
  return client;
}

/** Runs in a page: AppRTC's way of meeting, and then a word each way on a data channel. */
async function meet({ base, word }) {
  const { params } = await (await fetch(`${base}/join/browsers`, { method: "POST" })).json();
  const isInitiator = params.is_initiator === "true";
  const peer = new globalThis.RTCPeerConnection(JSON.parse(params.pc_config));
  const channel = peer.createDataChannel("words", { negotiated: true, id: 0 });
  channel.onopen = () => channel.send(word);
  globalThis.peer = peer;
  globalThis.heard = new Promise((resolve) => (channel.onmessage = ({ data }) => resolve(data)));

  const socket = new WebSocket(params.wss_url);
  await new Promise((resolve) => (socket.onopen = resolve));
  let [sending, taking] = [Promise.resolve(), Promise.resolve()];
  const send = (signal) => {
    const body = JSON.stringify(signal);
    if (!isInitiator) return socket.send(JSON.stringify({ cmd: "send", msg: body }));
    sending = sending.then(() => fetch(`${base}/message/browsers/${params.client_id}`, { method: "POST", body }));
  };
  const describe = async () => {
    await peer.setLocalDescription();
    send(peer.localDescription);
  };
  const take = (text) => {
    const { type, sdp, label, id, candidate } = JSON.parse(text);
    taking = taking.then(async () => {
      if (type === "candidate") return peer.addIceCandidate({ sdpMLineIndex: label, sdpMid: id, candidate });
      await peer.setRemoteDescription({ type, sdp });
      if (type === "offer") await describe();
    });
  };
  peer.onicecandidate = ({ candidate: found }) => {
    if (!found?.candidate.includes(" 127.0.0.1 ")) return;
    send({ type: "candidate", label: found.sdpMLineIndex, id: found.sdpMid, candidate: found.candidate });
  };
  params.messages.forEach(take);
  socket.onmessage = ({ data }) => take(JSON.parse(data).msg);
  socket.send(JSON.stringify({ cmd: "register", roomid: params.room_id, clientid: params.client_id }));
  if (isInitiator) await describe();
}

test("two Chromium pages open a data channel", { timeout: 120_000 }, async (t) => {
  const origin = await servePage(t);
  const hub = await startHub(t, `[server]\nallowed_origins = ["${origin}"]\n[apprtc]\n${OPEN}`);
  // Chromium offers its loopback address only to a page that may use the microphone, here a made-up one.
  const flags = ["--allow-loopback-in-peer-connection", "--disable-features=WebRtcHideLocalIpsWithMdns"];
  const browser = await launchChromium(t, [...flags, "--use-fake-device-for-media-stream"]);
  const context = await browser.newContext({ permissions: ["microphone", "camera"] });
  const pages = [];
  for (const word of ["ping", "pong"]) {
    const page = await context.newPage();
    await page.goto(origin, { timeout: 60_000 });
    await page.evaluate(meet, { base: hub.http, word });
    pages.push(page);
  }
  assert.deepEqual(await Promise.all(pages.map((page) => page.evaluate(() => globalThis.heard))), ["pong", "ping"]);
});

test("the room server seats two, and hands the first one's signals over", async (t) => {
  const turn = `[[apprtc.ice_servers]]\nurls = ["turn:127.0.0.1:3478"]\nusername = "u"\ncredential = "turn-password"`;
  const hub = await startHub(t, `${turn}\n${OPEN}`);
  const { params: first } = await ask(hub, "/join/r");
  assert.deepEqual([first.is_initiator, first.messages, first.wss_url], ["true", [], `${hub.ws}/apprtc`]);
  assert.deepEqual(JSON.parse(first.pc_config).iceServers, [
    { urls: ["turn:127.0.0.1:3478"], username: "u", credential: "turn-password" },
  ]);
  assert.doesNotMatch(await (await fetch(`${hub.http}/params`)).text(), /turn-password/);
  assert.deepEqual(await ask(hub, `/message/r/${first.client_id}`, "offer"), { result: "SUCCESS" });

  const { params: second } = await ask(hub, "/join/r");
  assert.deepEqual([second.is_initiator, second.messages], ["false", ["offer"]]);
  assert.equal((await ask(hub, "/join/r")).result, "FULL");
  assert.equal((await ask(hub, "/message/r/nobody", "x")).result, "UNKNOWN_CLIENT");
  assert.equal((await ask(hub, "/message/nowhere/nobody", "x")).result, "UNKNOWN_ROOM");
  assert.equal((await post(hub, "/join/a.b")).status, 400);

  const listener = await register(t, hub, "r", second.client_id);
  await post(hub, `/message/r/${first.client_id}`, 'a "candidate"');
  assert.deepEqual(await listener.next(), { msg: 'a "candidate"', error: "" });
  await post(hub, `/leave/r/${first.client_id}`);
  await post(hub, `/message/r/${second.client_id}`, "another offer");
  assert.deepEqual((await ask(hub, "/join/r")).params.messages, ["another offer"]);
});

test("the relay queues, relays on the room's channel, and explains a refusal", async (t) => {
  const hub = await startHub(t, `[apprtc]\n${OPEN}`);
  const a = await register(t, hub, "r", "a");
  assert.equal(await (await post(hub, "/apprtc/r/a", "early")).text(), "OK\n");
  const b = await register(t, hub, "r", "b");
  assert.deepEqual(b.waiting, ["early"]);
  b.send({ cmd: "send", msg: "answer" });
  assert.equal((await a.next()).msg, "answer");
  await hub.publish("webrtc.r", "to both");
  assert.deepEqual([(await a.next()).msg, (await b.next()).msg], ["to both", "to both"]);

  for (const [commands, cause] of [
    [["{"], /malformed/],
    [[{ cmd: "send", msg: "x" }], /register first/],
    [[{ cmd: "register", roomid: "r" }], /client id/],
    [[{ cmd: "register", roomid: "r", clientid: "a" }], /already there/],
    [[{ cmd: "register", roomid: "r", clientid: "c" }], /full/],
    [[{ cmd: "register", roomid: "s", clientid: "a" }, { cmd: "register" }], /already registered/],
    [[{ cmd: "register", roomid: "t", clientid: "a" }, { cmd: "send" }], /empty/],
  ]) {
    const client = await relay(t, hub);
    commands.forEach(client.send);
    assert.match((await client.next()).error, cause);
    await client.closed;
  }
  await fetch(`${hub.http}/apprtc/r/b`, { method: "DELETE" });
  assert.equal((await b.closed).code, 1000);
});

test("signalling is opt-in, and a room takes both grants on its channel", async (t) => {
  assert.equal((await post(await startHub(t), "/join/r")).status, 404);
  const hub = await startHub(t, `[apprtc]\n${TOKENS}`);
  const token = await hub.token({ subscribe: ["webrtc.ours", "webrtc.heard"], publish: ["webrtc.ours", "webrtc.told"] });
  const query = `?access_token=${token}`;
  assert.equal((await post(hub, "/join/ours")).status, 401);
  assert.equal((await ask(hub, `/join/ours${query}`)).result, "SUCCESS");
  for (const room of ["heard", "told"]) {
    for (const path of [`/join/${room}`, `/message/${room}/a`, `/leave/${room}/a`, `/apprtc/${room}/a`]) {
      assert.equal((await post(hub, path + query, "x")).status, 403, path);
    }
    const client = await relay(t, hub, query);
    client.send({ cmd: "register", roomid: room, clientid: "a" });
    assert.match((await client.next()).error, /not allowed/);
  }
});
