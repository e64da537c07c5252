// Real brokers for the bridges' tests, on loopback.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { promisify } from "node:util";

import { Client as StompClient } from "@stomp/stompjs";

import { mounted, onLoopback } from "./compose.js";
import { ROOT } from "./hub.js";
import { until } from "./inbox.js";

export const USER = "wirehub";
export const RABBIT_MESSAGE_BYTES = 2 ** 21;
export const PASSWORD = "made-up/p@ssword";

/** A URL with the login in it. A wrong password contains the right one. */
export const urlOf = (scheme, port, wrongPassword) =>
  `${scheme}://${USER}:${encodeURIComponent(PASSWORD)}${wrongPassword ? "-not" : ""}@127.0.0.1:${port}`;

/** Resolves to a server on `port`, unless that is taken. */
function hold(port) {
  const server = createServer().unref();
  return once(server.listen(port, "127.0.0.1"), "listening").then(() => server, () => null);
}

// Ports below the range that the system hands out, so that nothing takes one during a restart.
// Holding the first of a hundred keeps other test files away from the rest.
async function* ownPorts() {
  for (let first = 20_000; ; first += 100) {
    if (await hold(first)) for (let port = first + 1; port < first + 100; port++) yield port;
  }
}
const unusedPorts = ownPorts();

export async function freePort() {
  for (;;) {
    const { value: port } = await unusedPorts.next();
    const server = await hold(port);
    if (server) return new Promise((resolve) => server.close(() => resolve(port)));
  }
}

/** A server's handler that joins each connection to `port`, and returns the onward socket. */
export const relayTo = (port) => (near) => {
  const far = connect(port, "127.0.0.1");
  near.on("error", () => far.destroy()).pipe(far);
  far.on("error", () => near.destroy()).pipe(near);
  return far;
};

/** A relay to `port`. After `mute()`, the connections that it has stay open and carry nothing. */
export async function startMutableRelay(t, port) {
  const sockets = [];
  const relay = createServer((near) => sockets.push(near, relayTo(port)(near)));
  t.after(() => (relay.close(), sockets.forEach((socket) => socket.destroy())));
  await once(relay.listen(0, "127.0.0.1"), "listening");
  return { port: relay.address().port, mute: () => sockets.forEach((socket) => socket.unpipe()) };
}

function isListening(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect").then(Boolean, () => false).finally(() => socket.destroy());
}

/**
 * A server with `start()` and `stop()`, either of which may be called twice. It is killed with its
 * process group when its input closes, so it cannot outlive the tests however they end.
 */
export function service(command, ports, { env, ready = /^/ } = {}) {
  let [child, started, stopped] = [];
  const launch = async () => {
    const script = '("$@" </dev/null; kill -9 0) & read -r _; kill -9 0';
    child = spawn("sh", ["-c", script, "sh", ...command], { detached: true, env: { ...process.env, ...env } });
    child.stdin.on("error", () => {});
    let output = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
    const isUp = async () => {
      if (child.signalCode) throw new Error("it ended");
      return ready.test(output) && (await Promise.all(ports.map(isListening))).every(Boolean);
    };
    // On a loaded machine, RabbitMQ can take longer than one wait.
    const up = () => until(isUp, "its ports");
    await up().catch(up).catch((error) => Promise.reject(new Error(`${command[0]}: ${error.message}\n${output}`)));
  };
  const kill = async () => {
    child?.stdin.end();
    for (const port of ports) await until(async () => !(await isListening(port)), `${command[0]} to stop`);
  };
  return {
    start: () => ((stopped = null), (started ??= launch())),
    stop: () => ((started = null), (stopped ??= kill())),
  };
}

/** Starts `services` in turn, in a new folder, until the test `t` ends. Resolves to the last. */
export async function runServices(t, files, servicesIn) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-broker-"));
  const services = servicesIn(folder);
  t.after(async () => {
    await Promise.all(services.map((one) => one.stop()));
    await rm(folder, { recursive: true, maxRetries: 5 });
  });
  for (const [name, text] of Object.entries(files)) await writeFile(join(folder, name), text);
  for (const one of services) await one.start();
  return services.at(-1);
}

export async function startRumqttd(t) {
  const ports = { tcp: await freePort(), ws: await freePort() };
  const listener = (name, port) => `
    [${name}.1]
    name = "${name}"
    listen = "127.0.0.1:${port}"
    next_connection_delay_ms = 0
    [${name}.1.connections]
    connection_timeout_ms = 60000
    max_payload_size = 1048576
    max_inflight_count = 500
    dynamic_filters = true
    auth = { ${USER} = "${PASSWORD}" }`;
  const config = `
    id = 0
    [router]
    max_connections = 100
    max_outgoing_packet_count = 200
    max_segment_size = 10485760
    max_segment_count = 10
    ${listener("v4", ports.tcp)}
    ${listener("ws", ports.ws)}`;
  const command = (folder) => [join(ROOT, "target/tools/bin/rumqttd"), "-q", "-c", join(folder, "rumqttd.toml")];
  const server = await runServices(t, { "rumqttd.toml": config }, (folder) => [service(command(folder), Object.values(ports))]);
  return { ...server, ports };
}

export async function startRabbitMq(t) {
  const ports = { amqp: await freePort(), stomp: await freePort() };
  const [epmd, distribution] = [await freePort(), await freePort()];
  const files = {
    plugins: "[rabbitmq_stomp, rabbitmq_amqp1_0].",
    "rabbitmq.conf": [
      onLoopback(mounted("rabbitmq", "/etc/rabbitmq/conf.d/20-wirehub.conf"), "rabbitmq", { "rabbitmq:5672": ports.amqp }),
      `stomp.listeners.tcp.1 = 127.0.0.1:${ports.stomp}`,
      `max_message_size = ${RABBIT_MESSAGE_BYTES}`,
      `amqp1_0.default_user = ${USER}`,
      "",
    ].join("\n"),
  };
  const env = (folder) => ({
    HOME: folder,
    ERL_EPMD_PORT: epmd,
    ERL_CRASH_DUMP_SECONDS: 0,
    ERL_FLAGS: "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: "+S 2:2 +sbwt none +sbwtdcpu none +sbwtdio none",
    RABBITMQ_NODENAME: "wirehub-test@localhost",
    RABBITMQ_DIST_PORT: distribution,
    RABBITMQ_DEFAULT_PASS: PASSWORD,
    RABBITMQ_CONFIG_FILE: join(folder, "rabbitmq.conf"),
    RABBITMQ_ENABLED_PLUGINS_FILE: join(folder, "plugins"),
    RABBITMQ_MNESIA_BASE: join(folder, "data"),
    RABBITMQ_LOG_BASE: join(folder, "log"),
  });
  const binary = process.env.RABBITMQ_SERVER ?? "/usr/lib/rabbitmq/bin/rabbitmq-server";
  let control;
  const server = await runServices(t, files, (folder) => {
    control = (...words) => promisify(execFile)(join(dirname(binary), "rabbitmqctl"), words, { env: { ...process.env, ...env(folder) } });
    return [
      service(["epmd", "-address", "127.0.0.1", "-port", epmd], [epmd]),
      service([binary], [...Object.values(ports), distribution], { env: env(folder), ready: /completed with/ }),
    ];
  });
  return { ...server, ports, control };
}

/** stompjs over TCP. `send` and `subscribe` resolve at their receipts. */
export async function stompClient(t, port) {
  const socket = connect(port, "127.0.0.1").on("error", () => {});
  t.after(() => socket.destroy());
  const asWebSocket = { readyState: 1, send: (data) => socket.write(Buffer.from(data)), close: () => socket.destroy() };
  socket.on("data", (bytes) => asWebSocket.onmessage({ data: new Uint8Array(bytes).buffer }));
  const receipts = new Set();
  const client = new StompClient({
    webSocketFactory: () => asWebSocket,
    connectHeaders: { login: USER, passcode: PASSWORD },
    heartbeatIncoming: 0,
    heartbeatOutgoing: 0,
    reconnectDelay: 0,
    onUnhandledReceipt: ({ headers }) => receipts.add(headers["receipt-id"]),
  });
  client.activate();
  await until(() => client.connected, "a STOMP session");
  const confirmed = (act) => {
    const receipt = crypto.randomUUID();
    act({ receipt, persistent: "true" });
    return until(() => receipts.delete(receipt), "a receipt");
  };
  return {
    send: (destination, body, more) =>
      confirmed((own) => client.publish({ destination, [Buffer.isBuffer(body) ? "binaryBody" : "body"]: body, headers: { ...own, ...more } })),
    subscribe: (destination, hear, more) => confirmed(({ receipt }) => client.subscribe(destination, hear, { receipt, ...more })),
  };
}
