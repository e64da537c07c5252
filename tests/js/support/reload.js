// SIGHUP.

import { writeFile } from "node:fs/promises";
import { join } from "node:path";

import { until } from "./inbox.js";

/** Replaces the hub's file with `config`, has it reloaded, and resolves to what the hub logged. */
export async function reload(hub, config) {
  const start = hub.output().length;
  await writeFile(join(hub.folder, "wirehub.toml"), config);
  hub.child.kill("SIGHUP");
  await until(() => /(reloaded|cannot reload) the configuration.*\n/.test(hub.output().slice(start)), "the reload");
  return hub.output().slice(start);
}
