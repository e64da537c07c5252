// Importing this makes `startHub` start two nodes on a real NATS, behind a balancer that keeps clients apart.

import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect } from "node:net";

import { startNats, untilReady } from "./cluster.js";
import { OPEN, startHubsWith, startOneHub } from "./hub.js";

const natsOf = new WeakMap();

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

startHubsWith(async (t, config = OPEN, options = {}) => {
  // A test that starts its hub again finds the same NATS.
  if (!natsOf.has(t)) natsOf.set(t, startNats(t));
  const [{ port: nats }] = await natsOf.get(t);
  const env = { ...options.env, WIREHUB_CLUSTER__NATS_URL: `nats://127.0.0.1:${nats}` };
  const nodes = await Promise.all([0, 1].map(() => startOneHub(t, config, { ...options, env })));
  await Promise.all(nodes.map((node) => untilReady(node)));
  const port = await startBalancer(t, nodes);
  return {
    ...nodes[0],
    port,
    http: `http://127.0.0.1:${port}`,
    ws: `ws://127.0.0.1:${port}`,
    child: { kill: (signal) => nodes.forEach((node) => node.child.kill(signal)) },
    exited: Promise.all(nodes.map((node) => node.exited)).then(([status]) => status),
    output: () => nodes.map((node) => node.output()).join(""),
  };
});
