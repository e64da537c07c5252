// Runs the load-test harness.

import { execFile } from "node:child_process";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";

import { BINARY } from "./hub.js";

export const NO_FAULTS = { lost: 0, duplicated: 0, reordered: 0, damaged: 0, disconnected: 0 };

/** Ten messages to each of six subscribers. */
export const BRIEFLY = "-s 6 --rate 100 --duration 100ms --warm-up 0";

/** `words` is split at spaces, and `more` is passed as it is. Resolves to `{ code, stdout, stderr }`. */
export function harness(words, ...more) {
  return new Promise((resolve) => {
    execFile(join(dirname(BINARY), "wirehub-load"), [...words.split(" "), ...more], (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
}

/** Resolves to the JSON report of a run, which must end with the exit code `expected`. */
export async function report(url, words, expected = 0) {
  const patience = words.includes("--timeout") ? [] : ["--timeout=60"];
  const { code, stdout, stderr } = await harness(words, "--json", `--url=${url}`, ...patience);
  if (code !== expected) throw new Error(`${words}: exit code ${code}\n${stderr}${stdout.slice(0, 600)}`);
  return JSON.parse(stdout);
}

export async function scratchFolder(t) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-load-"));
  t.after(() => rm(folder, { recursive: true }));
  return folder;
}
