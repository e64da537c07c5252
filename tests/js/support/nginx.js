// Starts real nginx for a test.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { cp, mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { ROOT } from "./hub.js";
import { until } from "./inbox.js";

const NGINX = process.env.NGINX ?? (existsSync("/usr/sbin/nginx") ? "/usr/sbin/nginx" : "nginx");

/**
 * Runs nginx until the test `t` ends, and resolves to `{ port, output }`. `site(address)` gives the
 * inside of the `http` block, which must listen on that address and may include
 * `snippets/wirehub-proxy.conf`.
 */
export async function startNginx(t, site) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-nginx-"));
  t.after(() => rm(folder, { recursive: true }));
  await cp(join(ROOT, "config/nginx"), join(folder, "snippets"), { recursive: true });
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);

  // nginx cannot choose a port, and another program may take ours first.
  for (;;) {
    const port = await freePort();
    const http = `access_log off; ${temporary.join(" ")}\n${site(`127.0.0.1:${port}`)}`;
    const main = `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\nhttp { ${http}\n}`;
    await writeFile(join(folder, "nginx.conf"), main);
    const child = spawn(NGINX, ["-p", folder, "-c", join(folder, "nginx.conf")]);
    let [output, hasEnded] = ["", false];
    child.stderr.on("data", (text) => (output += text));
    child.on("error", (error) => (output += error.message));
    child.on("close", () => (hasEnded = true));
    t.after(() => child.kill("SIGKILL"));

    // It writes its process id once it listens.
    await until(() => hasEnded || readFile(join(folder, "nginx.pid"), "utf8").catch(() => false), "nginx");
    if (!hasEnded) return { port, output: () => output };
    if (!output.includes("Address already in use")) throw new Error(`nginx did not start:\n${output}`);
  }
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}
