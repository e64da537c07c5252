// What the tests of feeds and bridges that restart or move share.

import { writeFile } from "node:fs/promises";
import { join } from "node:path";

import { Inbox, until } from "./inbox.js";
import { standIn } from "./links.js";

/** A `[[feeds]]` table for a stand-in of Binance's spot market. */
export const feedOf = (name, { url }, more = "") =>
  `\n[[feeds]]\nname = "${name}"\nkind = "binance-spot"\nurl = "${url}"\nrest_url = "${url.replace("ws", "http")}"\n${more}\n`;

export const bridgeOf = (name, { ws }, more = "") => `\n[[bridges]]\nname = "${name}"\nkind = "websocket"\nurl = "${ws}"\n${more}\n`;

/** The other side of a `websocket` bridge. `received` has the text of each frame. */
export async function startPeer(t) {
  const received = new Inbox();
  const server = await standIn(t, { accept: (socket) => socket.on("message", (text) => received.push(String(text))) });
  return { ...server, received };
}

/** Gives a hub another configuration, and resolves to whether it took it. */
export async function reconfigure(hub, config) {
  const before = hub.output().length;
  await writeFile(join(hub.folder, "wirehub.toml"), config);
  hub.child.kill("SIGHUP");
  const [outcome] = await until(() => hub.output().slice(before).match(/(reloaded|cannot reload) the configuration/), "the reload");
  return outcome.startsWith("reloaded");
}

/** Changes a stand-in's book every few milliseconds. Returns what stops that. */
export function stir(t, venue, symbol) {
  let count = 0;
  const timer = setInterval(() => venue.change(symbol, [["bids", `${++count % 50}.5`, `${count % 7}`]]), 5);
  const stop = () => clearInterval(timer);
  t.after(stop);
  return stop;
}
