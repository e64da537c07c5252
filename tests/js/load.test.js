// The load-test harness against the hub.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFile, readdir, writeFile } from "node:fs/promises";
import { connect } from "node:net";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { test } from "node:test";
import { createServer } from "node:tls";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";

import { openPage } from "./support/browser.js";
import { OPEN, TOKENS, startHub } from "./support/hub.js";
import { BRIEFLY, NO_FAULTS, harness, report, scratchFolder } from "./support/load.js";

const PROTOCOLS = ["sgc", "dataset", "stomp", "mqtt", "signalr", "pusher"];
const ALL = `-p ${PROTOCOLS}`;
const LINUX = { skip: process.platform !== "linux" && "needs /proc" };

const GUARDED = `${TOKENS}
[[pusher.apps]]
id = "app-id"
key = "app-key"
secret = "app-secret"
subscribe = ["load.#"]
client_events = true
limits = { client_events_per_second = 1_000_000_000 }
`;

test("each protocol publishes to all six, with a token", async (t) => {
  const hub = await startHub(t, GUARDED);
  const token = await hub.token({ subscribe: ["load.#"], publish: ["load.#"] });
  for (const protocol of PROTOCOLS) {
    const run = await report(hub.ws, `fan-out ${BRIEFLY} ${ALL} --publish-with ${protocol} --token ${token}`);
    assert.deepEqual([run.publishing.messages, run.deliveries, run.faults], [10, 60, NO_FAULTS], protocol);
  }
  assert.equal((await report(hub.ws, `fan-out ${BRIEFLY} -p pusher --client-events`)).deliveries, 60);
  assert.equal((await report(hub.ws, `fan-out ${BRIEFLY} -p mqtt,stomp --user u --token ${token}`)).deliveries, 60);
});

test("a refusal names its step and its cause", async (t) => {
  const hub = await startHub(t, GUARDED);
  const refused = async (words, code, pattern) => {
    const run = await harness(`fan-out ${BRIEFLY} --url ${hub.ws} ${words}`);
    assert.match(run.stderr + run.stdout, pattern);
    assert.equal(run.code, code, words);
  };
  const elsewhere = await hub.token({ subscribe: ["other"] });
  const readOnly = await hub.token({ subscribe: ["load.#"] });
  await refused("--token wrong", 2, /upgrading \(mqtt\): .*HTTP 401/);
  await refused("--user u --token wrong", 2, /logging in \(mqtt\): .*password/);
  await refused("-p pusher --pusher-key wrong", 2, /logging in \(pusher\): the server said/);
  await refused("-p pusher --pusher-secret wrong", 1, /Pusher API answered 401/);
  for (const protocol of ["sgc", "stomp", "mqtt", "signalr"]) {
    await refused(`-p ${protocol} --token ${elsewhere}`, 2, /subscribing \(\w+\): the server (said|refused)/);
  }
  await refused(`-p stomp --token ${readOnly}`, 1, /FAILED: the publisher failed: the server said .*load\.0/);
  await refused(`--token ${readOnly} --timeout 1`, 1, /FAILED: nothing was delivered/);
});

test("channels, wildcards, publishers and every pace", async (t) => {
  const hub = await startHub(t);
  const many = "channels -s 4 -c 30 --rate 900 --burst 30 -d 100ms --warm-up 50ms --publishers 3";
  assert.equal((await report(hub.ws, `${many} ${ALL}`)).deliveries, 90);
  assert.equal((await report(hub.ws, `${many} -p sgc,stomp,mqtt,signalr --wildcards`)).deliveries, 90);
  for (const pace of ["--lockstep --burst 16", "--rate 0 --size 5000", "--rate 0 --in-flight 8"]) {
    const run = await report(hub.ws, `fan-out -s 2 -d 200ms --warm-up 0 ${pace}`);
    assert.equal(run.deliveries, 2 * run.publishing.messages, pace);
  }
});

test("idle, storm and churn, with the server's CPU and memory", LINUX, async (t) => {
  const hub = await startHub(t);
  const common = `${ALL} --pid ${hub.child.pid} --source 127.0.0.2,127.0.0.3`;
  const idle = await report(hub.ws, `idle -s 60 -c 3 -d 100ms ${common}`);
  assert.deepEqual([idle.joins.count, idle.deliveries], [60, 60]);
  assert.ok(idle.server.cpu_ns_per_join > 0 && idle.server.resident_bytes_joined > 0);

  const storm = await report(hub.ws, `storm -s 60 -d 0 ${common}`);
  assert.ok(storm.server.dropping.cpu_ns_per_drop > 0);

  const churn = await report(hub.ws, `churn ${BRIEFLY} --joins 120 ${common}`);
  assert.deepEqual([churn.churn.count, churn.deliveries], [12, 60]);
  assert.ok(churn.server.cpu_ns_per_delivery > 0);
});

test("stalled subscribers are disconnected with a reason, and the others miss nothing", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[limits]\nmessage_bytes = 200000\noutbox_bytes = 1000000`);
  const gently = await report(hub.ws, `slow -s 1 --stalled 2 --rate 100 -d 100ms --warm-up 0`);
  assert.deepEqual(gently.stalled, { subscribers: 2, disconnected: 0, reason: null });

  // How much gets through in a given time depends on the machine, so this tries until it is enough.
  for (let seconds = 0.5; ; seconds *= 2) {
    const run = await report(hub.ws, `slow -s 1 --stalled 2 --lockstep --size 100000 -d ${seconds} --warm-up 0`);
    if (run.publishing.messages < 200) continue;
    assert.equal(run.stalled.disconnected, 2);
    assert.match(run.stalled.reason, /slow|behind/i);
    break;
  }
});

test("a quiet channel is measured beside a hot one", async (t) => {
  const hub = await startHub(t);
  const run = await report(hub.ws, "fairness -s 2 --hot-subscribers 2 --size 2000 -d 200ms --warm-up 50ms");
  assert.equal(run.deliveries, 40);
  assert.ok(run.hot.deliveries_per_second > 0 && run.hot.quiet_alone_ms.max > 0);
});

test("a feed's replay reaches every protocol, in fewer bytes with --deflate", async (t) => {
  const capture = join(await scratchFolder(t), "capture.jsonl");
  const line = (id) => {
    const data = { e: "depthUpdate", u: id, b: Array(20).fill(["100.00000000", "0.00000000"]) };
    return JSON.stringify({ t: id * 10, ws: JSON.stringify({ stream: "abcusdt@depth", data }) });
  };
  await writeFile(capture, Array.from({ length: 50 }, (_, id) => line(id)).join("\n"));
  const feed = `[[feeds]]\nname = "made-up"\nkind = "binance-spot"\nreplay = "${capture}"\nloop = true`;
  const hub = await startHub(t, `[server]\ndeflate = true\n${OPEN}\n${feed}`);

  const words = `feed -s 12 -d 1.5 ${ALL} --channel made-up.raw.abcusdt@depth`;
  const [plain, deflated] = await Promise.all([report(hub.ws, words), report(hub.ws, `${words} --deflate`)]);
  assert.ok(plain.decoding.frames >= plain.deliveries / 24 && plain.decoding.frames_per_second > 0);
  assert.ok(deflated.wire_bytes_per_delivery < plain.wire_bytes_per_delivery / 2);
  assert.match((await report(hub.ws, "feed -s 1 -d 50ms --channel silent", 1)).failures[0], /no message came/);
});

test("wss, through a proxy whose certificate must be trusted", async (t) => {
  const [hub, folder] = await Promise.all([startHub(t), scratchFolder(t)]);
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -days 1
    -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE`;
  await promisify(execFile)("openssl", request.split(/\s+/), { cwd: folder });
  const [key, cert] = await Promise.all(["key.pem", "cert.pem"].map((name) => readFile(join(folder, name))));
  const proxy = createServer({ key, cert }, (socket) => {
    pipeline(socket, connect(hub.port, "127.0.0.1"), socket, () => {});
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  t.after(() => proxy.close());

  const url = `wss://127.0.0.1:${proxy.address().port}`;
  for (const publisher of ["mqtt", "pusher"]) {
    const words = `fan-out ${BRIEFLY} ${ALL} --size 10000 --publish-with ${publisher}`;
    assert.equal((await report(url, `${words} --ca-file ${join(folder, "cert.pem")}`)).deliveries, 60);
  }
  const untrusted = await harness(`fan-out ${BRIEFLY} --url ${url}`);
  assert.match(untrusted.stderr, /TLS handshake failed: invalid peer certificate/);
});

test("a threshold sets the exit code, and the page says so without the network", async (t) => {
  const [hub, folder] = await Promise.all([startHub(t), scratchFolder(t)]);
  const file = join(folder, "report.html");
  const words = `fan-out ${BRIEFLY} --url ${hub.ws}/?secret=hidden --html ${file}`;
  assert.match((await harness(`${words} --max-p99 1m --min-throughput 0.1`)).stdout, /^PASSED$/m);
  const run = await harness(`${words} --max-p99 0 --min-throughput 1000000`);
  assert.equal(run.code, 1);
  assert.match(run.stdout, /FAILED: p99 latency is .*\nFAILED: throughput is /);
  assert.doesNotMatch(run.stdout + (await readFile(file, "utf8")), /secret=|https?:|<script/);

  const page = await openPage(t, pathToFileURL(file).href);
  assert.match(await page.textContent("h1"), /fan-out failed/);
  assert.deepEqual(await page.locator("figure:has(polyline) h2").allTextContents(), [
    "Throughput",
    "Latency by percentile",
  ]);
});

test("compare holds the hub against its targets", LINUX, async (t) => {
  const folder = await scratchFolder(t);
  const cores = `--harness-core ${Math.min(1, availableParallelism() - 1)}`;
  const words = `compare -s floor,hub -p stomp -r 1 --seconds 100ms --shrink 250 --peers ${folder} ${cores}`;
  const { code, stdout, stderr } = await harness(`${words} -w burst,spread,paced,idle,channels,wildcards,subscribers`);
  assert.equal(code, 0, stderr);
  assert.match(stdout, /^\| Bare write\(\) +\| [\d.]+ .s /m);
  for (const target of ["Paced: CPU", "Idle: memory", "10 × channels", "10 × wildcards", "10 × subscribers"]) {
    assert.match(stdout, new RegExp(`^\\| ${target}.*\\| stomp .*\\| (met|\\*\\*missed)`, "m"));
  }
  assert.deepEqual(await readdir(folder), []);
  assert.match((await harness(`${words} --hub ${join(folder, "absent")}`)).stderr, /absent is missing/);
});
