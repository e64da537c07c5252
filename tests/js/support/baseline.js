// What tests/baseline/write.js stores, and the hub that it and the tests run.

import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";

import { WebSocketServer } from "ws";

import { untilReady } from "./cluster.js";
import { BINARY, ROOT, startHub } from "./hub.js";
import { Inbox } from "./inbox.js";

export const BASELINES = join(ROOT, "tests/baseline");

export const BYTES = Buffer.from([0, 255, 10, 128]);
export const PROPERTIES = {
  contentType: "application/octet-stream",
  responseTopic: "replies/1",
  correlationData: Buffer.from("c-1"),
  userProperties: { first: "é", event: "changed", twice: ["1", "2"] },
};
export const ROWS = [
  { id: -1, name: null, price: null, open: null, at: null, logo: null },
  { id: 7, name: "Äcme", price: "12.250", open: true, at: "2001-02-03T04:05:06.789Z", logo: "AP8=" },
];
export const DURABLE = { id: "audit", durable: "true", "auto-delete": "false" };
export const UNRELEASED_ID = 7;
/** The NATS that a cluster's baseline is written on takes less than `LARGE` at once. */
export const SMALL_PAYLOADS = "max_payload: 2048";
export const LARGE = Array.from({ length: 400 }, (_, place) => place).join(" ");

/** MQTT.js's options for a session that never ends. */
export const lasting = (clientId) => ({ clientId, clean: false, properties: { sessionExpiryInterval: 0xffff_ffff } });

export const wirehub = (words, env) => promisify(execFile)(BINARY, words, { env: { ...process.env, ...env } });

/** A hub with the configuration in `baseline` and the folder `data`, or on the NATS `server`. `bridged` is what its bridge sends. */
export async function startOn(t, baseline, data, server) {
  const bridged = new Inbox();
  const far = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  far.on("connection", (socket) => socket.on("message", (frame) => bridged.push(String(frame))).on("error", () => {}));
  t.after(() => far.close());
  await once(far, "listening");
  const env = { BASELINE_DATA: data, BASELINE_BRIDGE: `ws://127.0.0.1:${far.address().port}` };
  if (server) env.WIREHUB_CLUSTER__NATS_URL = `nats://127.0.0.1:${server.port}`;
  const hub = await startHub(t, await readFile(join(baseline, "wirehub.toml"), "utf8"), { env });
  await untilReady(hub);
  const token = async (...flags) => (await wirehub(["token", "--config", join(hub.folder, "wirehub.toml"), ...flags], env)).stdout.trim();
  return { ...hub, bridged, token };
}
