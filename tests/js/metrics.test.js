// /metrics, the dashboard and alerts that read it, and the log.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { startBridge } from "./support/bridges.js";
import { startCluster } from "./support/cluster.js";
import { OPEN, ROOT, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { App, appConfig, serve, subscribe } from "./support/pusher.js";
import { openSgc } from "./support/sgc.js";
import * as stomp from "./support/stomp.js";
import { metricsText, reaches } from "./support/telemetry.js";

const read = (path) => readFileSync(join(ROOT, path), "utf8");
const positive = (value) => value > 0;

function promtool(args, input) {
  const { status, stdout, stderr, error } = spawnSync("promtool", args, { input, encoding: "utf8" });
  assert.equal(status, 0, error?.message ?? stdout + stderr);
}

test("every part of a hub is measured, by the names that the docs, the dashboard and the alerts use", async (t) => {
  const clustered = startCluster(t, { hubs: 1 });
  const [far, hook] = [await startHub(t), await serve(t, (_request, _body, response) => response.end())];
  const more = `${appConfig("app", `webhook_url = "${hook}"`)}
    [[channels]]
    match = "orders.#"
    durable = true
    [[channels]]
    match = "chat.#"
    history = 10
    [[feeds]]
    name = "demo"
    kind = "demo"`;
  const { hub, live } = await startBridge(t, "stomp", `url = "${far.ws}/stomp"\nsubscribe = ["/topic/hush"]`, more);
  await live();
  await reaches(hub, 'wirehub_upstream_state{name="demo"}', 0);

  await hub.publish("orders.hush", "x", { retain: true });
  await hub.publish("chat.hush", "x");
  await hub.publish("b.out.topic.hush", "x");
  await hub.publish("private-hush", "x");
  const client = await openSgc(t, hub);
  await client.ask("b.Hush");
  const token = await hub.token({ call: ["hub.*"] });
  await (await openSgc(t, hub, { token })).ask("hub.Echo", [1]);
  await client.subscribe("demo.trades.btcusdt");
  client.socket.close();
  await stomp.send(await stomp.connect(t, hub), "/queue/hush", "x");
  await subscribe(await new App(t, hub).connect(), "hush");

  for (const [series, check] of Object.entries({
    'connections{protocol="stomp"}': 1,
    'connections{protocol="sgc"}': 1,
    'connections_opened_total{protocol="sgc"}': 2,
    'connections_closed_total{reason="left"}': 1,
    messages_refused_total: 1,
    'refusals_total{cause="forbidden"}': 1,
    'refusals_total{cause="over_limit"}': 0,
    retained_values: positive,
    retained_bytes: positive,
    history_channels: 2,
    history_memory_bytes: positive,
    history_disk_bytes: positive,
    queues: 1,
    queue_bytes: positive,
    store_sync_seconds_count: positive,
    store_failed: 0,
    'rpc_calls_total{outcome="ok"}': 1,
    rpc_call_seconds_count: 1,
    rpc_calls_in_flight: 0,
    'webhook_events_total{app="app-id",outcome="delivered"}': 1,
    'upstream_state{name="b"}': 1,
    'bridge_messages_total{bridge="b",direction="out"}': 1,
    'bridge_messages_total{bridge="b",direction="in"}': 1,
    'bridge_buffered_bytes{bridge="b"}': 0,
    process_cpu_seconds_total: positive,
    process_resident_memory_bytes: (bytes) => bytes > 1 << 20,
    process_open_fds: (count) => count > 5 && count < 1000,
  })) {
    await reaches(hub, `wirehub_${series}`, check);
  }

  const [node] = (await clustered).hubs;
  for (const name of ["connected", "ready", "nodes"]) await reaches(node, `wirehub_cluster_${name}`, 1);
  const text = (await metricsText(hub)) + (await metricsText(node)).match(/^(# \w+ )?wirehub_cluster_.*\n/gm).join("");
  assert.doesNotMatch(text, /hush/i);
  assert.doesNotMatch(text, /^(?!wirehub_|# )./m);
  promtool(["check", "metrics"], text);
  const docs = read("docs/telemetry.md");
  for (const [, name] of text.matchAll(/^# TYPE wirehub_(?!breaker_)(\w+)/gm)) assert.ok(docs.includes(`\`${name}\``), `${name} is not in the docs`);

  const { panels } = JSON.parse(read("config/grafana-dashboard.json"));
  const queries = panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr.replaceAll("$__rate_interval", "1m")));
  const rules = join(hub.folder, "queries.json");
  writeFileSync(rules, JSON.stringify({ groups: [{ name: "panels", rules: queries.map((expr, index) => ({ record: `panel${index}`, expr })) }] }));
  promtool(["check", "rules", rules, join(ROOT, "config/prometheus-alerts.yml")]);
  for (const [name] of (queries + read("config/prometheus-alerts.yml")).matchAll(/wirehub_\w+/g)) {
    assert.match(text, new RegExp(`^${name}[ {]`, "m"));
  }

  node.cut();
  for (const name of ["connected", "ready"]) await reaches(node, `wirehub_cluster_${name}`, 0);
  far.child.kill("SIGKILL");
  await reaches(hub, 'wirehub_upstream_state{name="b"}', (state) => state > 1);
  await hub.publish("b.out.topic.hush", "x");
  await reaches(hub, 'wirehub_bridge_buffered_bytes{bridge="b"}', positive);
});

test("what a subscriber has not read shows as queued", async (t) => {
  const hub = await startHub(t, `[limits]\noutbox_bytes = 268435456\n${OPEN}`);
  const client = await openSgc(t, hub);
  await client.subscribe("a");
  client.socket.pause();
  const isQueued = async () => /^wirehub_queued_bytes [1-9]/m.test(await metricsText(hub));
  // The sockets' own buffers fill first.
  await until(async () => (await hub.publish("a", "x".repeat(200_000))).ok && isQueued(), "a backlog");
  client.socket.resume();
  await reaches(hub, "wirehub_queued_bytes", 0);
});

test("a refused connection is counted by its limit", async (t) => {
  for (const [limit, key] of [["total", "connections"], ["subject", "connections_per_subject"]]) {
    const hub = await startHub(t, `[limits]\n${key} = 1\n${OPEN}`);
    const headers = { authorization: `Bearer ${await hub.token({ subscribe: ["a"] })}` };
    await openSgc(t, hub, { headers });
    assert.equal((await fetch(`${hub.http}/api/subscribe?channel=a`, { headers })).ok, false);
    await reaches(hub, `wirehub_connections_refused_total{limit="${limit}"}`, 1);
  }
});

test("on request each line of the log is JSON, whatever a client says", async (t) => {
  for (const [config, env] of [['[telemetry]\nlog_format = "json"\n'], ["", { WIREHUB_LOG_FORMAT: "json" }]]) {
    const hub = await startHub(t, config + OPEN, { env });
    let log = "";
    hub.child.stderr.on("data", (text) => (log += text));
    const sub = 'a"}\n{"b';
    await hub.publish("a", "x", { token: await hub.token({ sub }) });
    await until(() => /refused.*\n$/.test(log), "the refusal");
    const line = log.trim().split("\n").map((line) => JSON.parse(line)).at(-1);
    assert.deepEqual([line.level, line.message, line.total], ["WARN", "refused a publication", 1]);
    assert.ok(line.subject.includes(JSON.stringify(sub)) && Date.parse(line.timestamp));
  }
});

test("a misspelled log level is refused, and an empty one is the default", async (t) => {
  await assert.rejects(startHub(t, OPEN, { env: { WIREHUB_LOG: "warning" } }), /"warning" is not a log filter.*\s*.*a level is off, error, warn/);
  for (const filter of ["", "off, wirehub::telemetry=warn"]) {
    const hub = await startHub(t, OPEN, { env: { WIREHUB_LOG: filter } });
    await hub.publish("private-a", "x");
    await until(() => hub.output().includes("refused a publication"), "the warning");
  }
});
