// Reading a hub's metrics, and receiving its OTLP.

import { spawn } from "node:child_process";
import { join } from "node:path";
import { createInterface } from "node:readline";

import { ROOT } from "./hub.js";
import { Inbox, until } from "./inbox.js";

export const metricsText = async (hub) => (await fetch(`${hub.http}/metrics`)).text();

/** Waits until `series`, such as `wirehub_connections{protocol="sgc"}`, has a value that passes `check`. */
export async function reaches(hub, series, check) {
  let value;
  const passes = async () => {
    const line = (await metricsText(hub)).split("\n").find((line) => line.startsWith(`${series} `));
    value = Number(line?.slice(series.length));
    return typeof check === "function" ? check(value) : value === check;
  };
  await until(passes, series).catch((error) => Promise.reject(new Error(`${error.message}; it is ${value}`)));
}

export const attributesOf = ({ attributes = [] }) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

const hex = (base64 = "") => Buffer.from(base64, "base64").toString("hex");

/** A receiver that decodes what it is sent. Ids in `spans()` are hexadecimal, as in a `traceparent`. */
export async function startCollector(t) {
  const script = join(ROOT, "tests/python/otlp_receiver.py");
  const child = spawn(join(ROOT, "target/venv/bin/python"), [script], { stdio: ["pipe", "pipe", "inherit"] });
  t.after(() => child.kill());
  const lines = new Inbox();
  createInterface(child.stdout).on("line", (line) => lines.push(JSON.parse(line)));
  const url = `http://127.0.0.1:${await lines.next()}`;

  const requests = lines.items;
  const spans = () =>
    requests
      .flatMap(({ resourceSpans = [] }) => resourceSpans.flatMap(({ scopeSpans }) => scopeSpans.flatMap(({ spans }) => spans)))
      .map((span) => ({ ...span, trace: hex(span.traceId), id: hex(span.spanId), parent: hex(span.parentSpanId) }));
  return {
    url,
    requests,
    spans,
    /** Waits for the span that `traceparent` names. */
    span: (traceparent) => until(() => spans().find(({ trace, id }) => traceparent.includes(`${trace}-${id}`)), traceparent),
    /** Waits for a request to `path`. */
    request: (path) => until(() => requests.findLast((request) => request.path === path), path),
  };
}
