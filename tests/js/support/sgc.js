// sgc and Dataset frames, spelled as the vendor's JavaScript clients spell them.

import assert from "node:assert/strict";

import { OPEN } from "./hub.js";
import { openSocket } from "./socket.js";

export const QUOTES = `
[[datasets]]
name = "quotes"
key = ["id"]
fields = { id = "integer", name = "string", price = "decimal" }
`;
export const OPEN_QUOTES = OPEN + QUOTES;
export const START = "sgc@dataset@req@records@start";
export const END = "sgc@dataset@req@records@end";

/** Resolves once the session frame has come. `next` is the next frame, and `result` its result. */
export async function openSgc(t, hub, { path = "/", subprotocol = "esegece.com", token, ...options } = {}) {
  const url = hub.ws + (token ? `/sgc/auth/url/user/${token}` : path);
  const { socket, frames, closed } = await openSocket(t, url, subprotocol, options);
  const json = JSON.stringify;
  const client = {
    socket,
    frames,
    closed,
    next: async () => JSON.parse(await frames.next()),
    async result() {
      const frame = await client.next();
      assert.ok("result" in frame, json(frame));
      return frame.result;
    },
    send(method, params, id) {
      const rest = (params === undefined ? "" : `, "params":${json(params)}`) + (id ? `, "id":"${id}"` : "");
      socket.send(`{"jsonrpc":"2.0", "method":"${method}"${rest}}`);
    },
    ask(method, params, id = "9f") {
      client.send(method, params, id);
      return client.next();
    },
    async subscribe(channel) {
      const { result } = await client.ask("sgc@subscribe", { channel, message: "" });
      assert.deepEqual(result, { method: "sgc@subscribe", channel });
    },
    row(feed, dataset, id) {
      const result = json({ method: "sgc@dataset", channel: `sgc@dataset@${feed}`, dataset });
      socket.send(`{"jsonrpc":"2.0", "result":${result}${id ? `, "id":"${id}"` : ""}}`);
    },
    /** The rows of the snapshot that comes next. */
    async snapshot() {
      const start = await client.result();
      assert.equal(start.method, START);
      const rows = (await frames.take(start.dataset_recordcount)).map((frame) => JSON.parse(frame).result.dataset);
      assert.equal((await client.result()).method, END);
      return rows;
    },
  };
  client.session = (await client.result()).message;
  return client;
}

/** A Dataset client that has had its `metadata` and `rows`, and has joined the three channels. */
export async function openDataset(t, hub, table, options = {}) {
  const subprotocol = `${table ? `${table}.` : ""}dataset.esegece.com`;
  const client = await openSgc(t, hub, { subprotocol, ...options });
  client.metadata = (await client.result()).metadata;
  client.rows = await client.snapshot();
  for (const feed of ["new", "update", "delete"]) await client.subscribe(`sgc@dataset@${feed}`);
  return client;
}

/** A request for a table's rows. Resolves to the status and the parsed body. */
export async function rest(hub, method, body, { table = "quotes", query = "", token } = {}) {
  const response = await fetch(`${hub.http}/api/datasets/${table}/rows${query}`, {
    method,
    headers: token ? { authorization: `Bearer ${token}` } : {},
    body: JSON.stringify(body),
  });
  return { status: response.status, ...(await response.json()) };
}
