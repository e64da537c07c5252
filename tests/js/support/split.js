// Runs other files' tests with `startHub` starting two nodes on a real NATS, behind a balancer that keeps clients apart.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { createRequire, syncBuiltinESMExports } from "node:module";
import { connect } from "node:net";

import { startNats, untilReady } from "./cluster.js";
import { OPEN, startHubsWith, startOneHub } from "./hub.js";
import { openSgc } from "./sgc.js";

const TIMEOUT_MS = 90_000;

/**
 * Runs the tests of `files`. Those that are a key of `skipped` are reported as skipped, with its reason.
 * Those that match a pattern in `omitted` would show nothing new here, and are left out.
 */
export async function runSplit(files, { skipped = {}, omitted = [] }) {
  const runner = createRequire(import.meta.url)("node:test");
  const { test, after } = runner;
  const names = [];
  // Node's runner cannot leave out a test by name, so the files get a `test` that can.
  runner.test = (name, ...rest) => {
    names.push(name);
    if (omitted.some((pattern) => pattern.test(name))) return;
    const run = rest.pop();
    test(name, { timeout: TIMEOUT_MS, skip: skipped[name], ...rest[0] }, run);
  };
  syncBuiltinESMExports();

  const [nats] = await startNats({ after });
  const clusters = new Map();
  startHubsWith(async (t, config = OPEN, options = {}) => {
    // The run would end early if its tests were done before the next file had loaded.
    await loaded;
    // A test that starts its hub again finds the same cluster.
    if (!clusters.has(t)) clusters.set(t, `test-${clusters.size}`);
    const env = {
      WIREHUB_CLUSTER__NATS_URL: `nats://127.0.0.1:${nats.port}`,
      WIREHUB_CLUSTER__NAME: clusters.get(t),
      // NATS reserves this much memory for each cluster.
      WIREHUB_LIMITS__HISTORY_BYTES: String(16 << 20),
      ...options.env,
    };
    return startPair(t, config, { ...options, env });
  });

  const loaded = (async () => {
    for (const file of files) await import(`../${file}.test.js`);
    for (const name of Object.keys(skipped)) assert.ok(names.includes(name), `no test is called "${name}"`);
    for (const pattern of omitted) assert.ok(names.some((name) => pattern.test(name)), `no test matches ${pattern}`);
  })();
  await loaded;
}

async function startPair(t, config, options) {
  const nodes = await Promise.all([0, 1].map(() => startOneHub(t, config, options)));
  await Promise.all(nodes.map((node) => untilReady(node)));
  const port = await startBalancer(t, nodes);
  let watchers;
  return {
    ...nodes[0],
    port,
    http: `http://127.0.0.1:${port}`,
    ws: `ws://127.0.0.1:${port}`,
    child: { kill: (signal) => nodes.forEach((node) => node.child.kill(signal)) },
    exited: Promise.all(nodes.map((node) => node.exited)).then(([status]) => status),
    output: () => nodes.map((node) => node.output()).join(""),

    /** A node relays in order, so a marker from it follows all that it has acknowledged. */
    async settle() {
      watchers ??= await Promise.all(nodes.map((node) => watchMarkers(t, node)));
      for (const [place, node] of nodes.entries()) {
        const { channel, token, client } = watchers[1 - place];
        await node.publish(channel, "marker", { token });
        await client.result();
      }
    },
  };
}

/** On a guarded channel, which no test's wildcard reaches. */
async function watchMarkers(t, node) {
  const channel = `private-${randomUUID()}`;
  const token = await node.token({ subscribe: [channel], publish: [channel] });
  const client = await openSgc(t, node, { token });
  await client.subscribe(channel);
  return { channel, token, client };
}

/**
 * WebSockets take turns, starting at the second node. Plain requests go to the first, but for the routes
 * that need sticky routing, and for event streams, which are subscribers.
 */
async function startBalancer(t, [first, second]) {
  let sockets = 0;
  const isSticky = (url) => /^\/(signalr|sgc\/req\/|sgc\/auth\/session)/.test(url);
  const server = createServer({ noDelay: true, maxHeaderSize: 1 << 20 }, (incoming, outgoing) => {
    const { port } = isSticky(incoming.url) || incoming.url.startsWith("/api/subscribe") ? second : first;
    const { method, url: path, headers } = incoming;
    const passed = request({ host: "127.0.0.1", port, method, path, headers, agent: false }, (answer) => {
      outgoing.writeHead(answer.statusCode, answer.headers).flushHeaders();
      answer.on("error", () => outgoing.destroy()).pipe(outgoing);
    });
    incoming.pipe(passed).on("error", () => outgoing.destroy());
    outgoing.on("close", () => passed.destroy());
  });
  server.on("upgrade", ({ method, url, rawHeaders }, near, head) => {
    const { port } = isSticky(url) || sockets++ % 2 === 0 ? second : first;
    const far = connect({ port, host: "127.0.0.1", noDelay: true });
    const headers = rawHeaders.map((text, index) => text + (index % 2 ? "\r\n" : ": ")).join("");
    far.write(Buffer.concat([Buffer.from(`${method} ${url} HTTP/1.1\r\n${headers}\r\n`, "latin1"), head]));
    near.on("error", () => far.destroy()).pipe(far);
    far.on("error", () => near.destroy()).pipe(near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => (server.closeAllConnections(), void server.close()));
  return server.address().port;
}
