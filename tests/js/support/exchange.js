// What the tests of exchange calls and account streams share.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";

import mqtt from "mqtt";
import { WebSocketServer } from "ws";

import { OPEN, startHub } from "./hub.js";
import { Inbox, until } from "./inbox.js";

export const KEY = "a-made-up-api-key";
export const SECRET = "a-made-up-api-secret";

export const hmac = (payload, hash = "sha256") => createHmac(hash, SECRET).update(payload).digest("hex");

/** A loopback server until the test `t` ends. `onSocket` gets each WebSocket, with `say(json)`, and its request. */
export async function serve(t, onRequest, onSocket) {
  const server = createServer(onRequest);
  const sockets = new WebSocketServer({ server });
  sockets.on("connection", (socket, request) => {
    socket.on("error", () => {}); // The hub is killed at the end.
    socket.say = (json) => socket.send(JSON.stringify(json));
    onSocket(socket, request);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const stop = () => {
    server.close().closeAllConnections();
    for (const socket of sockets.clients) socket.terminate();
  };
  t.after(stop);
  const host = `127.0.0.1:${server.address().port}`;
  return { url: `ws://${host}`, rest_url: `http://${host}`, stop };
}

/** A `[[feeds]]` table for a stand-in. It has keys and may trade, unless `keys` sets those to undefined. */
export function feed(name, kind, { url, rest_url }, keys = {}) {
  assert.ok(url && rest_url, "a test must not reach a real venue");
  const all = { name, kind, url, rest_url, api_key: KEY, api_secret: SECRET, trading: true, ...keys };
  const lines = Object.entries(all).flatMap(([key, value]) => (value ? `${key} = ${JSON.stringify(value)}` : []));
  return `\n[[feeds]]\n${lines.join("\n")}\n`;
}

export const NO_KEYS = { api_key: undefined, api_secret: undefined, trading: undefined };

/** A hub, and the client "ann", whose grant spells out each feed. `call` resolves to `{ status, result, error }`. */
export async function startTrader(t, config, base = OPEN, log = "trace") {
  const hub = await startHub(t, base + config, { env: { WIREHUB_LOG: log } });
  const feeds = [...config.matchAll(/^name = "(.*)"/gm)].map((match) => match[1]);
  const [call, subscribe] = ["*", "account.#"].map((rest) => feeds.map((name) => `${name}.${rest}`));
  const token = await hub.token({ sub: "ann", call, subscribe });
  return {
    hub,
    token,

    /** `params` may be JSON text. `as` is another token, or null for none. */
    async call(method, params = {}, as = token) {
      const body = `{"method":"${method}","params":${typeof params === "string" ? params : JSON.stringify(params)}}`;
      const headers = as ? { authorization: `Bearer ${as}` } : {};
      const response = await fetch(`${hub.http}/api/call`, { method: "POST", headers, body });
      return { status: response.status, ...(await response.json()) };
    },

    /** Subscribes to `FEED.account.#`. `events` get `[name, payload]`; `reaches` waits for the next such status. */
    async follow(name) {
      const options = { protocolVersion: 5, reconnectPeriod: 0, username: "ann", password: token };
      const client = await mqtt.connectAsync(`${hub.ws}/mqtt`, options);
      t.after(() => client.end(true));
      client.on("error", () => {}); // The hub is killed at the end.
      const [events, reports, heard] = [new Inbox(), [], []];
      client.on("message", (topic, payload) => {
        const event = topic.split("/").at(-1);
        heard.push(String(payload));
        if (event === "status") reports.push(JSON.parse(payload));
        else events.push([event, String(payload)]);
      });
      await client.subscribeAsync(`${name}/account/#`);
      const reaches = (state, reason = /./) =>
        until(() => {
          const index = reports.findIndex((report) => report.state === state && reason.test(report.reason));
          return reports.splice(0, index + 1).at(-1);
        }, `the status ${state}, ${reason}`);
      return { events, reaches, heard };
    },
  };
}

export function assertError({ status, error }, expected, cause) {
  assert.equal(status, expected, error?.message);
  assert.match(error.message, cause);
}

/** No text, nor the hub's log or metrics, holds the key, the secret or any of `secrets`. */
export async function assertNoSecrets(hub, texts, secrets = []) {
  const all = [hub.output(), await (await fetch(`${hub.http}/metrics`)).text(), JSON.stringify(texts)].join("\n");
  for (const secret of [KEY, SECRET, ...secrets]) assert.ok(!all.includes(secret), `${secret} has leaked`);
}
