// `traceparent` on its way through the hub, and OTLP.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { describe, test } from "node:test";

import { startBridge } from "./support/bridges.js";
import { startCluster } from "./support/cluster.js";
import { OPEN, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import { standIn } from "./support/links.js";
import * as mqtt from "./support/mqtt.js";
import { App, serve } from "./support/pusher.js";
import { openSgc } from "./support/sgc.js";
import * as stomp from "./support/stomp.js";
import { attributesOf, startCollector } from "./support/telemetry.js";

const [TRACE, SPAN] = ["0123456789abcdef0123456789abcdef", "00000000000000a1"];
const traceparent = `00-${TRACE}-${SPAN}-01`;
const tracestate = "shop=a1,other=b2";
const PROMPTLY = { env: { OTEL_BSP_SCHEDULE_DELAY: "20" } };

const exporting = (url, more = "") => `[telemetry]\notlp_endpoint = "${url}"\n${more}\n`;
const traceOf = ({ traceparent, tracestate }) => ({ traceparent, tracestate });

async function post(hub, path, body, headers = { traceparent, tracestate }) {
  const response = await fetch(hub.http + path, { method: "POST", headers, body: JSON.stringify(body) });
  return { status: response.status, ...(await response.json()) };
}

/** Resolves to a function that publishes on `a` over HTTP, and gives the headers that MQTT 5 then hears. */
async function publisher(t, hub, heardAt = hub) {
  const client = await mqtt.connect(t, heardAt, { protocolVersion: 5 });
  await client.subscribeAsync("a");
  return async (headers, more) => {
    assert.equal((await post(hub, "/api/publish", { channel: "a", data: "x", ...more }, headers)).status, 200);
    return { ...(await client.inbox.next()).properties?.userProperties };
  };
}

/** Calls over HTTP, and resolves to what the method's provider is sent. */
async function requestToProvider(t, hub, servedAt = hub) {
  const shop = await openSgc(t, servedAt, { token: await hub.token({ publish: ["$rpc.#"] }) });
  await shop.ask("sgc@register", { name: "shop.Buy" });
  const answered = post(hub, "/api/call", { method: "shop.Buy" });
  const request = await shop.result();
  shop.send("sgc@answer", { call: request.call, result: 1 });
  assert.equal((await answered).result, 1);
  return request;
}

/** A server that answers as an RPC endpoint or a webhook's receiver does, and keeps each request. */
async function application(t) {
  const requests = new Inbox();
  const url = await serve(t, ({ headers }, body, response) => {
    requests.push({ ...traceOf(headers), body });
    response.end('{"result":1}');
  });
  return { url, requests };
}

/** The ways through a hub. Each resolves to the trace that came out, given that of the constants. */
const WAYS = {
  "a publication": {
    spans: ["POST /api/publish"],
    carry: async (t, config, options) => (await publisher(t, await startHub(t, config + OPEN, options)))(),
  },
  "a call to an endpoint": {
    spans: ["call", "POST /api/call"],
    async carry(t, config, options) {
      const { url, requests } = await application(t);
      const hub = await startHub(t, `${config}${OPEN}[[rpc.endpoints]]\nprefix = "shop"\nurl = "${url}"`, options);
      assert.equal((await post(hub, "/api/call", { method: "shop.Buy" })).result, 1);
      return requests.next();
    },
  },
  "a call to a provider": {
    spans: ["call", "POST /api/call"],
    carry: async (t, config, options) => requestToProvider(t, await startHub(t, config + OPEN, options)),
  },
  "a client event's webhook": {
    spans: ["webhook"],
    async carry(t, config, options) {
      const { url, requests } = await application(t);
      const app = new App(t, await startHub(t, `${config}${OPEN}client_events = true\nwebhook_url = "${url}"`, options));
      const [bare, channel] = [await app.connectBare(), "private-a"];
      bare.send("pusher:subscribe", { channel, ...app.sdk.authorizeChannel(bare.id, channel) });
      bare.socket.send(JSON.stringify({ event: "client-wave", channel, data: {}, traceparent, tracestate }));
      return until(() => requests.items.find(({ body }) => body.includes("client-wave")), "the webhook");
    },
  },
  "a bridge, out and in": {
    spans: ["bridge receive", "bridge send", "POST /api/publish"],
    async carry(t, config, options) {
      const far = await startHub(t);
      const keys = `url = "${far.ws}/stomp"\nsubscribe = ["/topic/a"]`;
      const { hub, live } = await startBridge(t, "stomp", keys, config, options);
      const client = await stomp.connect(t, hub);
      await Promise.all([live(), stomp.subscribe(client, "/topic/b.in.#")]);
      await post(hub, "/api/publish", { channel: "b.out.topic.a", data: "x" });
      return (await client.inbox.next()).headers;
    },
  },
  "a SignalR bridge": {
    spans: ["bridge send", "POST /api/publish"],
    async carry(t, config, options) {
      const frames = new Inbox();
      const accept = (socket) =>
        socket.on("message", (bytes) => {
          const frame = JSON.parse(bytes.subarray(0, -1));
          frames.push(frame);
          const completion = { type: 3, invocationId: frame.invocationId };
          if (frame.protocol || frame.target) socket.send(`${JSON.stringify(frame.target ? completion : {})}\x1e`);
        });
      const keys = `url = "${(await standIn(t, { accept })).ws}/hub"\nskip_negotiation = true`;
      const { hub } = await startBridge(t, "signalr", keys, config, options);
      await post(hub, "/api/publish", { channel: "b.out.Say", data: [] });
      return until(() => frames.items.find(({ target }) => target === "Say")?.headers, "an invocation");
    },
  },
  "a Pusher bridge, and Pusher's HTTP API": {
    spans: ["bridge send", "POST /api/publish"],
    async carry(t, config, options) {
      const far = await startHub(t);
      const client = await stomp.connect(t, far);
      const keys = `url = "${far.ws}/app/app-key"\napp_id = "app-id"\nsecret = "app-secret"`;
      const { hub, live } = await startBridge(t, "pusher", keys, config, options);
      await Promise.all([live(), stomp.subscribe(client, "/topic/a")]);
      await post(hub, "/api/publish", { channel: "b.out.a", data: "x" });
      return (await client.inbox.next()).headers;
    },
  },
};

describe("a trace goes through", { concurrency: 2 }, () => {
  for (const [way, { spans, carry }] of Object.entries(WAYS)) {
    test(`${way}, unchanged with no exporter`, async (t) => {
      assert.deepEqual(traceOf(await carry(t, "")), { traceparent, tracestate });
    });

    test(`${way}, with a span for each step`, async (t) => {
      const collector = await startCollector(t);
      const carried = await carry(t, exporting(collector.url), PROMPTLY);
      assert.equal(carried.tracestate, tracestate);
      let place = carried.traceparent;
      for (const name of spans) {
        const span = await collector.span(place);
        assert.deepEqual([span.name, span.trace, span.traceState], [name, TRACE, tracestate]);
        place = `00-${TRACE}-${span.parent}-01`;
      }
      assert.equal(place, traceparent);
    });
  }
});

test("a trace crosses to another node", async (t) => {
  const { hubs } = await startCluster(t);
  assert.deepEqual(await (await publisher(t, ...hubs))(), { traceparent, tracestate });
  assert.deepEqual(traceOf(await requestToProvider(t, ...hubs)), { traceparent, tracestate });
});

test("an invalid trace is ignored, and a message's own is kept", async (t) => {
  const publish = await publisher(t, await startHub(t));
  for (const invalid of [
    "",
    "nonsense",
    traceparent.toUpperCase(),
    traceparent.slice(0, -1),
    `${traceparent}-00`,
    `${traceparent}, ${traceparent}`,
    `ff-${TRACE}-${SPAN}-01`,
    `00-${"0".repeat(32)}-${SPAN}-01`,
    `00-${TRACE}-${"0".repeat(16)}-01`,
    `00-${TRACE}-a1-01`,
    `00-${TRACE}-é000000000000001-01`,
  ]) {
    assert.deepEqual(await publish({ traceparent: invalid, tracestate }), {}, invalid);
  }
  assert.deepEqual(await publish({ traceparent: `01-${TRACE}-${SPAN}-01-later` }), { traceparent });
  assert.deepEqual(await publish({ traceparent, tracestate: "a=1,no value" }), { traceparent });
  const long = ["a", "b", "c"].map((key) => `${key}=${"x".repeat(200)}`);
  assert.equal((await publish({ traceparent, tracestate: long.join(" , ") })).tracestate, long.slice(0, 2).join());

  const headers = { traceparent: `00-${"1".repeat(32)}-${SPAN}-00` };
  assert.deepEqual(await publish({ traceparent, tracestate }, { headers }), headers);
});

test("a trace that starts at the hub adds no header, and what is left is sent at shutdown", async (t) => {
  const settings = 'service_name = "shop-hub"\notlp_headers = { authorization = "Bearer 100%25" }';
  const collector = await until(async () => {
    const collector = await startCollector(t);
    const hub = await startHub(t, exporting(`${collector.url}/otlp/`, settings) + OPEN, { env: { OTEL_BSP_SCHEDULE_DELAY: "600000" } });
    const publish = await publisher(t, hub);
    assert.deepEqual(await publish({}), {});
    assert.match((await publish({ traceparent: `00-${TRACE}-${SPAN}-00` })).traceparent, new RegExp(`^00-${TRACE}-.{16}-00$`));
    await (await fetch(`${hub.http}/metrics`)).text();
    hub.child.kill("SIGTERM");
    await once(hub.child, "close");
    // On a loaded machine, the second that the hub waits can be too short.
    return !hub.output().includes("telemetry unsent") && collector;
  }, "a shutdown that the collector keeps up with");

  const { headers, resourceSpans } = await collector.request("/otlp/v1/traces");
  assert.deepEqual([headers.authorization, headers["content-type"]], ["Bearer 100%25", "application/x-protobuf"]);
  assert.equal(attributesOf(resourceSpans[0].resource)["service.name"], "shop-hub");
  const seen = collector.spans().map((span) => [span.kind, span.parent, attributesOf(span)["http.response.status_code"]]);
  assert.deepEqual(seen, [["SPAN_KIND_SERVER", "", "200"]]);

  const { metrics } = (await collector.request("/otlp/v1/metrics")).resourceMetrics[0].scopeMetrics[0];
  const { sum } = metrics.find(({ name }) => name === "wirehub_messages_published_total");
  assert.deepEqual([sum.isMonotonic, sum.dataPoints[0].asDouble], [true, 2]);
});

test("the standard variables override the file", async (t) => {
  const collector = await startCollector(t);
  const env = {
    ...PROMPTLY.env,
    OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${collector.url}/spans`,
    OTEL_EXPORTER_OTLP_HEADERS: "x-team=a%20b",
    OTEL_METRIC_EXPORT_INTERVAL: "200",
    OTEL_RESOURCE_ATTRIBUTES: "service.instance.id=one",
    OTEL_SERVICE_NAME: "named",
    OTEL_TRACES_SAMPLER: "always_on",
  };
  const hub = await startHub(t, exporting(`${collector.url}/file`, "sample_ratio = 0\nmetrics_interval_seconds = 999") + OPEN, { env });
  await hub.publish("a", "x");
  assert.equal((await collector.request("/spans")).headers["x-team"], "a b");
  const resource = attributesOf((await collector.request("/v1/metrics")).resourceMetrics[0].resource);
  assert.deepEqual([resource["service.name"], resource["service.instance.id"]], ["named", "one"]);

  const grpc = { OTEL_EXPORTER_OTLP_ENDPOINT: collector.url, OTEL_EXPORTER_OTLP_PROTOCOL: "grpc" };
  await assert.rejects(startHub(t, OPEN, { env: grpc }), /OTEL_EXPORTER_OTLP_PROTOCOL is "grpc"/);
  await assert.rejects(startHub(t, exporting("collector:4318")), /line 2: telemetry.otlp_endpoint: expected an http/);
});

test("what is switched off is not sent", async (t) => {
  const collector = await startCollector(t);
  for (const [path, settings, env] of [
    ["disabled", "", { OTEL_SDK_DISABLED: "true" }],
    ["none", "metrics = false", { OTEL_TRACES_EXPORTER: "none" }],
    ["unsampled", "sample_ratio = 0", { OTEL_METRIC_EXPORT_INTERVAL: "200" }],
  ]) {
    const hub = await startHub(t, exporting(`${collector.url}/${path}`, settings) + OPEN, { env });
    await hub.publish("a", "x");
    if (path === "unsampled") await collector.request("/unsampled/v1/metrics");
    hub.child.kill("SIGTERM");
    await hub.exited;
  }
  assert.deepEqual([...new Set(collector.requests.map(({ path }) => path))], ["/unsampled/v1/metrics"]);
});

test("a collector that never answers holds up neither publishers nor a shutdown", async (t) => {
  const sockets = new Inbox();
  const server = createServer((socket) => sockets.push(socket.resume().on("error", () => {})));
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close());
  const env = { ...PROMPTLY.env, OTEL_EXPORTER_OTLP_TIMEOUT: "3600000", OTEL_BSP_MAX_QUEUE_SIZE: "4" };
  const hub = await startHub(t, exporting(`http://127.0.0.1:${server.address().port}/hush`) + OPEN, { env });
  const publish = await publisher(t, hub);
  await publish();
  await sockets.next();
  for (let count = 0; count < 10; count++) assert.equal((await publish()).tracestate, tracestate);

  hub.child.kill("SIGTERM");
  assert.deepEqual(await once(hub.child, "close"), [0, null]);
  assert.match(hub.output(), /SpanDroppingStarted[^]*stopping with telemetry unsent/);
  assert.doesNotMatch(hub.output(), /hush/);
});
