// Starts the real binary for a test.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { until } from "./inbox.js";

export const ROOT = fileURLToPath(new URL("../../../", import.meta.url));
export const BINARY = process.env.WIREHUB_BINARY ?? join(ROOT, "target/debug/wirehub");

export const TOKENS = `
[auth]
jwt_secret = "a-made-up-secret-for-these-tests-only"
`;

export const OPEN = `${TOKENS}
[auth.anonymous]
subscribe = ["#"]
publish = ["#"]
call = ["#"]

[[pusher.apps]]
id = "app-id"
key = "app-key"
secret = "app-secret"
`;

/** Options for `startHub` that leave the hub 700 MB of memory. */
export const CAPPED = { ulimit: "-d 700000", env: { WIREHUB_SERVER__THREADS: "2" } };

/**
 * Runs a hub with the TOML `config`, or with none if that is null, on a free loopback port, until
 * the test `t` ends. `ulimit` is that command's flags; `env` is more environment variables.
 */
export const startHub = (...settings) => starter(...settings);

let starter = startOneHub;

/** Makes every test in this process run against whatever `start` starts. */
export const startHubsWith = (start) => void (starter = start);

export async function startOneHub(t, config = OPEN, { ulimit, env, binary = BINARY } = {}) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-"));
  const file = join(folder, "wirehub.toml");
  await writeFile(file, config ?? "");
  const command = [binary, "serve", "--listen", "127.0.0.1:0", ...(config === null ? [] : ["--config", file])];
  if (ulimit) command.unshift("sh", "-c", `ulimit ${ulimit} && exec "$@"`, "sh");
  const child = spawn(command[0], command.slice(1), { cwd: folder, env: { ...process.env, ...env } });
  const exited = once(child, "exit");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  t.after(async () => {
    child.kill("SIGKILL");
    await exited;
    await rm(folder, { recursive: true });
  });

  const port = await until(() => {
    if (child.exitCode !== null) throw new Error(`the hub did not start:\n${output}`);
    return Number(output.match(/listening on https?:\/\/127\.0\.0\.1:(\d+)\s/)?.[1]);
  }, "the hub to listen");
  const s = output.includes("listening on https:") ? "s" : "";
  const http = `http${s}://127.0.0.1:${port}`;

  return {
    port,
    http,
    ws: `ws${s}://127.0.0.1:${port}`,
    child,
    folder,
    exited,
    output: () => output,

    /** Resolves when no later message can overtake one that has been acknowledged. On one node none can. */
    async settle() {},

    /** A JWT from `wirehub token`; `ttl` is in seconds. */
    async token({ sub = "tester", subscribe = [], publish = [], call = [], ttl = 3600 }) {
      const flags = Object.entries({ subscribe, publish, call }).flatMap(([flag, patterns]) =>
        patterns.map((pattern) => `--${flag}=${pattern}`),
      );
      const command = ["token", "--config", file, "--sub", sub, "--ttl", String(ttl), ...flags];
      return (await promisify(execFile)(BINARY, command)).stdout.trim();
    },

    /** `POST /api/publish`; resolves to the response. */
    publish(channel, data, { token, ...more } = {}) {
      return fetch(`${http}/api/publish`, {
        method: "POST",
        headers: { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) },
        body: JSON.stringify({ channel, data, ...more }),
      });
    },
  };
}
