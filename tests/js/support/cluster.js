// Real NATS servers on loopback, and hubs that form a cluster on them.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { freePort } from "./brokers.js";
import { OPEN, ROOT, startHub } from "./hub.js";
import { until } from "./inbox.js";

export const NATS = process.env.NATS_SERVER ?? join(ROOT, "target/venv/bin/nats-server");

/** A way to `port` that can fail. `cut()` breaks it; `freeze()` silently swallows what is sent; `mend()` undoes either. */
export async function startLink(t, port) {
  const sockets = new Set();
  let [state, swallowed] = ["open", ""];
  const server = createServer({ noDelay: true }, (near) => {
    if (state === "cut") return near.destroy();
    const far = connect({ port, host: "127.0.0.1", noDelay: true });
    for (const [from, to] of [[near, far], [far, near]]) {
      sockets.add(from);
      from.on("data", (bytes) => (state === "open" ? to.write(bytes) : (swallowed = swallowed.slice(-1e6) + bytes)));
      from.on("error", () => {}).on("close", () => (sockets.delete(from), to.destroy()));
    }
  });
  await once(server.listen(await freePort(), "127.0.0.1"), "listening");
  const become = (next) => {
    if (next !== "frozen" && next !== state) for (const socket of sockets) socket.destroy();
    state = next;
  };
  t.after(() => (become("cut"), void server.close()));
  return {
    port: server.address().port,
    cut: () => become("cut"),
    freeze: () => become("frozen"),
    mend: () => become("open"),
    hasSwallowed: (text) => swallowed.includes(text),
  };
}

/**
 * Resolves to `count` servers with JetStream, each `{ port, kill(), start(), cut(), mend(), monitor(path) }`.
 * `cut()` parts a server from the others; its own clients stay connected. `config` is added to each one's file.
 */
export async function startNats(t, { count = 1, config = "" } = {}) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-nats-"));
  const servers = [];
  for (let index = 0; index < count; index++) {
    servers.push({ index, port: await freePort(), http: await freePort(), route: await freePort(), links: [], routes: [] });
  }
  t.after(async () => {
    await Promise.all(servers.map((server) => server.kill?.()));
    await rm(folder, { recursive: true, maxRetries: 5 });
  });
  // Every route goes through a link. What a server advertises to the others leads nowhere.
  const nowhere = await freePort();
  for (const from of servers) {
    for (const to of servers.filter((other) => other !== from)) {
      const link = await startLink(t, to.route);
      from.routes.push(`"nats://127.0.0.1:${link.port}"`);
      for (const end of [from, to]) end.links.push(link);
    }
  }

  for (const server of servers) {
    const { index, port, http, route, routes, links } = server;
    const file = join(folder, `${index}.conf`);
    const cluster = `cluster { name: test, listen: "127.0.0.1:${route}", advertise: "127.0.0.1:${nowhere}", no_advertise: true, routes: [${routes}] }`;
    const lines = [
      `server_name: nats-${index}`,
      `listen: "127.0.0.1:${port}"`,
      `http: "127.0.0.1:${http}"`,
      `jetstream { store_dir: "${join(folder, String(index))}", sync_interval: always }`,
      count > 1 ? cluster : "",
      config,
    ];
    await writeFile(file, lines.join("\n"));
    let child, exited;
    Object.assign(server, {
      monitor: async (path) => (await fetch(`http://127.0.0.1:${http}${path}`)).json(),
      cut: () => links.forEach((link) => link.cut()),
      mend: () => links.forEach((link) => link.mend()),
      async start() {
        // It is killed when its input closes, so it cannot outlive the tests however they end.
        const script = '"$@" </dev/null & read -r _; kill -9 $!; wait';
        child = spawn("sh", ["-c", script, "sh", NATS, "-c", file], { stdio: ["pipe", "ignore", "pipe"] });
        exited = once(child, "exit");
        let output = "";
        child.stderr.on("data", (text) => (output += text));
        await until(() => output.includes("Server is ready"), "NATS to start").catch((error) => {
          throw new Error(`${error.message}\n${output}`);
        });
      },
      kill: () => (child?.stdin.end(), exited),
    });
  }
  await Promise.all(servers.map((server) => server.start()));
  return servers;
}

/** Resolves when `hub`'s `/readyz` says that it is ready, or with `false`, that it is not. */
export const untilReady = (hub, isReady = true) =>
  until(async () => {
    const response = await fetch(`${hub.http}/readyz`);
    await response.text();
    return response.ok === isReady;
  }, `a hub to be ${isReady ? "ready" : "unready"}`);

/**
 * Resolves to `{ hubs, servers, addHub() }`, once all are ready. `addHub(config, servers)` can limit the servers that it knows.
 * A hub also has `kill()`, and `cut()`, `freeze()` and `mend()` for its links to NATS.
 */
export async function startCluster(t, { hubs: count = 2, servers: serverCount = 1, config = OPEN, env } = {}) {
  const servers = await startNats(t, { count: serverCount });
  const hubs = [];
  let started = 0;
  const addHub = async (own = config, known = servers) => {
    const first = started++;
    const links = [];
    for (const { port } of known) links.push(await startLink(t, port));
    const urls = links.map(({ port }) => `nats://127.0.0.1:${port}`);
    const hub = await startHub(t, `${own}\n[cluster]\nnats_url = "${urls}"\n`, { env });
    for (const verb of ["cut", "freeze", "mend"]) hub[verb] = () => links.forEach((link) => link[verb]());
    hub.hasSwallowed = (text) => links.some((link) => link.hasSwallowed(text));
    hub.kill = () => (hub.child.kill("SIGKILL"), hub.exited);
    await untilReady(hub);
    hubs[first] = hub;
    return hub;
  };
  await Promise.all(Array.from({ length: count }, () => addHub()));
  return { hubs, servers, addHub };
}
