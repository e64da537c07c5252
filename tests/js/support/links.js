// The other sides of the bridges that are one WebSocket: a second hub, and stand-ins on loopback.

import { once } from "node:events";
import { createServer } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { text } from "node:stream/consumers";

import { WebSocketServer } from "ws";

import { startHub } from "./hub.js";
import { Inbox } from "./inbox.js";

export const SECRET = "made-up-secret-right";
export const secretOf = (wrongPassword) => (wrongPassword ? "made-up-secret-wrong" : SECRET);

/** `POST /api/call` on the bridge `b`; resolves to the answer's members and its `status`. */
export async function call(hub, method, params, token) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const body = JSON.stringify({ method: `b.${method}`, params });
  const response = await fetch(`${hub.http}/api/call`, { method: "POST", headers, body });
  return { status: response.status, ...(await response.json()) };
}

/** While stopped it hangs up on everyone, but keeps its port, which another test might take. */
async function switchable(t, server) {
  const sockets = new Set();
  let isUp = true;
  server.on("connection", (socket) => {
    socket.on("error", () => {}).on("close", () => sockets.delete(socket));
    if (isUp) sockets.add(socket);
    else socket.destroy();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = () => sockets.forEach((socket) => socket.destroy());
  t.after(() => (server.close(), cut()));
  const host = `127.0.0.1:${server.address().port}`;
  return { http: `http://${host}`, ws: `ws://${host}`, stop: () => ((isUp = false), cut()), start: () => (isUp = true) };
}

/** A hub at an address that outlasts restarts. `prepare(hub)` runs before a bridge can reach it. */
export async function farHub(t, config, prepare = () => {}) {
  const far = {};
  const relay = createTcpServer((near) => {
    const onward = connect(far.hub.port, "127.0.0.1").on("error", () => near.destroy());
    near.on("close", () => onward.destroy()).pipe(onward).pipe(near);
  });
  const launch = async () => prepare((far.hub = await startHub(t, config)));
  await launch();
  const front = await switchable(t, relay);
  return Object.assign(far, front, {
    stop: () => (front.stop(), far.hub.child.kill("SIGKILL")),
    start: () => launch().then(front.start),
  });
}

/**
 * `admits(request, url)` may refuse anyone with 401. `answer(request, url, body)` gives HTTP's
 * `[status, json, headers]`. `accept(socket, url)` gets each WebSocket, which has `say(json)`.
 */
export async function standIn(t, { admits = () => true, answer = () => [404], accept }) {
  const urlOf = (request) => new URL(request.url, "http://stand-in");
  const server = createServer(async (request, response) => {
    const [url, body] = [urlOf(request), await text(request).catch(() => "")];
    const [status, json, headers] = admits(request, url) ? answer(request, url, body) : [401];
    response.writeHead(status, headers).end(JSON.stringify(json));
  });
  const sockets = new WebSocketServer({ server, verifyClient: ({ req }) => admits(req, urlOf(req)) });
  sockets.on("connection", (socket, request) => {
    socket.say = (json) => socket.send(JSON.stringify(json));
    accept(socket.on("error", () => {}), urlOf(request));
  });
  return { ...(await switchable(t, server)), sockets: sockets.clients };
}

export const hasBearer = (request) => request.headers.authorization === `Bearer ${SECRET}`;

/** ASP.NET SignalR with the hub `chat`. Its method `Fail` does, and any other returns its arguments. */
export async function classicHub(t, onCall = () => {}) {
  const TOKEN = "a+made/up=token";
  const calls = new Inbox();
  let isStarted = false;
  const server = await standIn(t, {
    admits: (request, { pathname, searchParams: query }) =>
      hasBearer(request) &&
      query.get("connectionData") === '[{"name":"chat"}]' &&
      (pathname === "/signalr/negotiate" ||
        (query.get("connectionToken") === TOKEN && query.get("transport") === "webSockets" && request.headers.cookie === "node=7")),
    answer(_request, { pathname, searchParams }) {
      const ProtocolVersion = searchParams.get("clientProtocol");
      if (pathname === "/signalr/negotiate") {
        return [200, { ConnectionToken: TOKEN, ProtocolVersion, TryWebSockets: true }, { "set-cookie": "node=7; Path=/" }];
      }
      if (pathname !== "/signalr/start" || ProtocolVersion < "1.4") return [404];
      isStarted = true;
      return [200, { Response: "started" }];
    },
    accept(socket, { searchParams }) {
      const version = searchParams.get("clientProtocol");
      isStarted = version < "1.4";
      if (version >= "1.3") socket.say({ C: "1", S: 1, M: [] });
      socket.on("message", (frame) => {
        const { H, M, A, I } = JSON.parse(frame);
        calls.push([M, A]);
        onCall(M, A, socket);
        socket.say({});
        socket.say({ I: `P|${I}`, P: { I, D: 50 } });
        socket.say(M === "Fail" || H !== "chat" || !isStarted ? { I: `${I}`, E: "it failed" } : { I: `${I}`, R: A });
      });
    },
  });
  const push = (M, ...A) => server.sockets.forEach((socket) => socket.say({ C: "2", M: [{ H: "Chat", M, A }] }));
  const config = ({ wrongPassword } = {}) => `url = "${server.http}/signalr"\nhub = "chat"\ntoken = "${secretOf(wrongPassword)}"\n`;
  return { ...server, calls, push, config };
}

/** A CometBFT node behind a proxy that wants a token. It rejects the transaction `bad`. */
export async function cometNode(t) {
  const [received, subscriptions] = [new Inbox(), new Inbox()];
  const server = await standIn(t, {
    admits: (request, url) => hasBearer(request) && url.pathname === "/websocket",
    accept(socket) {
      let count = 0;
      socket.on("message", (frame) => {
        const { id, method, params } = JSON.parse(frame);
        const reply = (result) => socket.say({ jsonrpc: "2.0", id, result });
        const fail = (data) => socket.say({ jsonrpc: "2.0", id, error: { code: -32603, message: "Internal error", data } });
        if (method === "subscribe") {
          if (++count > 5) return fail("max_subscriptions_per_client 5 reached");
          const emit = (value, as = id) =>
            socket.say({ id: as, result: { query: params.query, data: { type: "tendermint/event/Tx", value } } });
          subscriptions.push({ id, query: params.query, emit, fail });
          return reply({});
        }
        if (!method.startsWith("broadcast_tx_")) {
          return typeof params.height === "number" ? fail("integers travel as strings") : reply({ method, params });
        }
        const tx = atob(params.tx);
        received.push(tx);
        if (tx === "slow") return fail("timed out waiting for tx to be included in a block");
        reply({ hash: "AB12", method, code: tx === "bad" ? 5 : 0, log: tx === "bad" ? "insufficient funds" : "" });
      });
    },
  });
  const config = ({ wrongPassword } = {}) => `url = "${server.ws}"\ntoken = "${secretOf(wrongPassword)}"\n`;
  return { ...server, received, subscriptions, config };
}

/** Discord's gateway and REST API. Each channel takes two requests in 300 ms. */
export async function discord(t, { heartbeat = 41_250 } = {}) {
  const state = { logins: new Inbox(), beats: new Inbox(), requests: new Inbox(), received: new Inbox() };
  Object.assign(state, { acknowledges: true, overruns: 0, refusals: [] });
  const [log, buckets] = [[], new Map()];
  let live;
  const dispatch = (t, d) => {
    log.push({ op: 0, t, d, s: log.length + 1 });
    live?.say(log.at(-1));
  };
  const server = await standIn(t, {
    accept(socket, url) {
      if (url.search !== "?v=10&encoding=json") return socket.close(4012);
      socket.say({ op: 10, d: { heartbeat_interval: heartbeat } });
      socket.on("message", (frame) => {
        const { op, d } = JSON.parse(frame);
        if (op === 1) return (state.beats.push(d), state.acknowledges && socket.say({ op: 11 }));
        state.logins.push({ op, path: url.pathname, ...d });
        if (d.token !== SECRET) return socket.close(4004, `Authentication failed for ${d.token}`);
        live = socket;
        if (op === 6) {
          log.slice(d.seq).forEach(socket.say);
          return dispatch("RESUMED", {});
        }
        log.length = 0;
        dispatch("READY", { session_id: "session", resume_gateway_url: `${server.ws}/resume` });
      });
    },
    answer({ method, headers, url }, { pathname }, text) {
      const body = text ? JSON.parse(text) : undefined;
      state.requests.push({ method, url, body });
      if (state.refusals.length > 0) return state.refusals.shift();
      if (headers.authorization !== `Bot ${SECRET}` || !headers["user-agent"].startsWith("DiscordBot (")) return [401];
      const [channel, now] = [pathname.split("/")[4], performance.now()];
      if (!(buckets.get(channel)?.refill > now)) buckets.set(channel, { left: 2, refill: now + 300 });
      const bucket = buckets.get(channel);
      const wait = Math.ceil(bucket.refill - now) / 1000;
      if (bucket.left === 0) return (state.overruns++, [429, { retry_after: wait, global: false }]);
      const limits = { "x-ratelimit-bucket": "b", "x-ratelimit-remaining": --bucket.left, "x-ratelimit-reset-after": wait };
      if (body?.content?.length > 2000) return [400, { code: 50035, message: "Invalid Form Body" }, limits];
      if (method === "POST") state.received.push(body.content);
      return method === "DELETE" ? [204, undefined, limits] : [200, { id: "9" }, limits];
    },
  });
  const config = ({ wrongPassword } = {}) =>
    `url = "${server.ws}"\nrest_url = "${server.http}/api/v10"\ntoken = "${secretOf(wrongPassword)}"\n`;
  return Object.assign(state, server, { dispatch, config, socket: () => live });
}
