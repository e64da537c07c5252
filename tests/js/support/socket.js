// A bare WebSocket, for frames that no well-behaved client would send.

import { once } from "node:events";

import WebSocket from "ws";

import { Inbox } from "./inbox.js";

/** Text arrives in `frames` as strings, binary as buffers. `closed` resolves to `{ code, reason }`. */
export async function openSocket(t, url, protocols = [], options = {}) {
  const socket = new WebSocket(url, protocols, options);
  const frames = new Inbox();
  socket.on("message", (data, isBinary) => frames.push(isBinary ? data : data.toString()));
  const closed = new Promise((resolve) => {
    socket.on("close", (code, reason) => resolve({ code, reason: reason.toString() }));
  });
  socket.on("error", () => {}); // `closed` tells of it.
  t.after(() => socket.terminate());
  await once(socket, "open");
  return { socket, frames, closed };
}
