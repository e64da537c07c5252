// The files that docker-compose.yml mounts, with the real programs. RabbitMQ's are in bridges-rabbitmq.test.js.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import yaml from "js-yaml";

import { listen } from "./support/bridges.js";
import { freePort, runServices, service } from "./support/brokers.js";
import { NATS, untilReady } from "./support/cluster.js";
import { mounted, onLoopback, read, services, startService } from "./support/compose.js";
import { BINARY, ROOT, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { startNginx } from "./support/nginx.js";
import { openSgc } from "./support/sgc.js";
import { VARIANTS, connect } from "./support/signalr.js";
import { openSocket } from "./support/socket.js";
import { reaches } from "./support/telemetry.js";

/** Runs the Dockerfile's health check against `hub`, and resolves to its exit code and output. */
function health(hub, ...flags) {
  const [, ...args] = JSON.parse(read("Dockerfile").match(/^HEALTHCHECK .* CMD (.*)/m)[1]);
  const options = { env: { ...process.env, WIREHUB_URL: hub.http } };
  return new Promise((done) => execFile(BINARY, [...args, ...flags], options, (error, out, err) => done(`${error?.code ?? 0} ${out}${err}`)));
}

test("one hub starts by default, and what each service mounts is there", async (t) => {
  assert.deepEqual(Object.keys(services).filter((name) => !services[name].profiles), ["hub"]);
  for (const volume of Object.values(services).flatMap(({ volumes }) => volumes)) {
    if (volume.startsWith(".")) assert.ok(existsSync(join(ROOT, volume.split(":")[0])), volume);
  }
  assert.deepEqual(Object.keys(yaml.load(mounted("collector", "/etc/otelcol/config.yaml")).service.pipelines), ["traces", "metrics"]);

  const hub = await startService(t, "hub");
  await (await listen(t, hub, "demo.trades.btcusdt")).next();
  assert.equal((await hub.publish("a", "x")).status, 403);
  assert.equal(await health(hub), "0 ready\n");
  hub.child.kill("SIGTERM");
  await hub.exited;
  assert.match(await health({ http: `http://127.0.0.1:${await freePort()}` }), /^1 error: cannot reach a hub/);
});

test("the cluster is one hub behind its balancer, and sticky where it must be", async (t) => {
  const [ports, numbers] = [{}, [1, 2, 3]];
  for (const number of numbers) for (const port of [4222, 6222, 8222]) ports[`nats-${number}:${port}`] = await freePort();
  const servers = numbers.map((number) => {
    const name = `nats-${number}`;
    const { command, environment } = services[name];
    const files = { "nats.conf": onLoopback(mounted(name, command[1]), name, ports).replace("/data", "$STORE") };
    const start = (folder) => service([NATS, command[0], join(folder, "nats.conf")], [ports[`${name}:4222`]], { env: { ...environment, STORE: folder } });
    return runServices(t, files, (folder) => [start(folder)]);
  });
  for (const number of numbers) {
    await servers[number - 1];
    const url = onLoopback(services[`nats-${number}`].healthcheck.test.at(-1), `nats-${number}`, ports);
    await until(() => fetch(url).then(({ ok }) => ok, () => false), "NATS to be healthy");
    assert.equal((await (await fetch(new URL("/jsz", url))).json()).config.sync_always, true);
  }

  const given = { WIREHUB_AUTH__JWT_SECRET: "a-made-up-secret-for-these-tests-only", WIREHUB_APPRTC__ROOMS: "10" };
  const hubs = await Promise.all(numbers.map((number) => startService(t, `hub-${number}`, ports, given)));
  for (const [index, hub] of hubs.entries()) ports[`hub-${index + 1}:8080`] = hub.port;
  await Promise.all(hubs.map((hub) => untilReady(hub)));
  const site = onLoopback(mounted("balancer", "/etc/nginx/nginx.conf"), "balancer", ports).match(/^http \{\n.*\n([^]*)^\}/m)[1];
  const { port } = await startNginx(t, (address) => site.replace("listen 8080", `listen ${address}`));
  const front = { http: `http://127.0.0.1:${port}`, ws: `ws://127.0.0.1:${port}` };
  const token = await (await startHub(t)).token({ subscribe: ["#"], publish: ["#"] });
  const post = (path, body) => fetch(front.http + path, { method: "POST", headers: { authorization: `Bearer ${token}` }, body });

  const clients = [];
  while (clients.length < hubs.length) clients.push(await openSgc(t, front, { token }));
  for (const hub of hubs) await reaches(hub, 'wirehub_connections{protocol="sgc"}', 1);
  for (const client of clients) await client.subscribe("a");
  const sticky = [];
  for (const variant of VARIANTS) sticky.push(await connect(t, front, { ...variant, accessTokenFactory: () => token }));
  for (const { connection } of sticky) await connection.invoke("Subscribe", "a");
  assert.equal((await post("/api/publish", '{"channel": "a", "data": "to all"}')).status, 200);
  for (const client of clients) assert.equal((await client.result()).message, "to all");
  for (const { messages } of sticky) assert.equal((await messages.next()).data, "to all");

  const enter = async () => (await (await post("/join/room")).json()).params;
  const [first, second] = [await enter(), await enter()];
  assert.deepEqual([first.is_initiator, second.is_initiator], ["true", "false"]);
  const { socket, frames } = await openSocket(t, `${first.wss_url}?access_token=${token}`);
  socket.send(JSON.stringify({ cmd: "register", roomid: "room", clientid: first.client_id }));
  await post(`/message/room/${second.client_id}`, "an offer");
  assert.equal(JSON.parse(await frames.next()).msg, "an offer");
  assert.equal((await fetch(`${front.http}/metrics`)).status, 404);

  for (const server of servers) await (await server).stop();
  await untilReady(hubs[0], false);
  assert.match(await health(hubs[0]), /^1 error: .*NATS.*503/);
  assert.equal(await health(hubs[0], "--live"), "0 live\n");
});
