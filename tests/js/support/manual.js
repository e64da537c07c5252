// The manual's snippets, run as they are written but for the hub's port.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";

import { BINARY, ROOT } from "./hub.js";
import { until } from "./inbox.js";

/** The one block of code on `page` that has `text` in it. */
export function snippet(page, text, hub) {
  const blocks = [...readFileSync(join(ROOT, page), "utf8").matchAll(/^```\w+\n([^]*?)^```/gm)].map((match) => match[1]);
  const found = blocks.filter((block) => block.includes(text));
  assert.equal(found.length, 1, `the blocks of ${page} with ${text}`);
  return hub ? found[0].replace(/\b(8080|8443)\b/g, hub.port) : found[0];
}

/** Runs shell code in the hub's folder, until it or the test ends. */
export function shell(t, hub, code, env = {}) {
  const PATH = dirname(BINARY) + delimiter + process.env.PATH;
  return start(t, "bash", ["-ec", code], { cwd: hub.folder, env: { ...process.env, PATH, WIREHUB_URL: hub.http, ...env } });
}

/** Runs a module, with the global WebSocket of later releases of Node. */
export function node(t, code) {
  const prelude = `globalThis.WebSocket ??= (await import("ws")).default;\n`;
  return start(t, process.execPath, ["--input-type=module", "--eval", prelude + code], { cwd: ROOT });
}

function start(t, program, args, options) {
  const child = spawn(program, args, { ...options, detached: true });
  let [output, code] = ["", undefined];
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  const closed = once(child, "close").then(([status]) => (code = status));
  t.after(() => code === undefined && (process.kill(-child.pid, "SIGKILL"), closed));
  return {
    async prints(pattern) {
      await until(() => pattern.test(output) || code !== undefined, `${pattern}`);
      assert.match(output, pattern);
    },
    /** Resolves to what it printed. */
    async succeeds() {
      assert.equal(await closed, 0, output);
      return output;
    },
  };
}
