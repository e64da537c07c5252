// docker-compose.yml's services as programs on loopback. Only names, ports and folders are changed.

import { readFileSync } from "node:fs";
import { join } from "node:path";

import yaml from "js-yaml";

import { ROOT, startHub } from "./hub.js";

export const read = (path) => readFileSync(join(ROOT, path), "utf8");
export const { services } = yaml.load(read("docker-compose.yml"));

/** The text of the file that the service `name` has at `path`. */
export function mounted(name, path) {
  const mounts = services[name].volumes.map((volume) => volume.split(":"));
  return read(mounts.find(([, target]) => target === path)[0]);
}

/** Puts a loopback address for each in `text`, which is the service `name`'s. `ports` is by `service:port`. */
export function onLoopback(text, name, ports) {
  return text.replace(/([\w.-]+):(\d{4})\b/g, (_, host, port) => {
    const address = `${/^\d/.test(host) ? name : host}:${port}`;
    if (!ports[address]) throw new Error(`nothing stands for ${address}`);
    return `127.0.0.1:${ports[address]}`;
  });
}

/** Runs the hub `name` with the image's variables, then the service's, and then `given`. */
export function startService(t, name, ports = {}, given = {}) {
  const image = [...read("Dockerfile").matchAll(/(WIREHUB_\w+)=(\S+)/g)].map(([, key, value]) => [key, value]);
  const own = Object.entries(services[name].environment).filter(([, value]) => value !== null);
  const env = Object.fromEntries([...image, ...own.map(([key, value]) => [key, onLoopback(value, name, ports)])]);
  const config = mounted(name, env.WIREHUB_CONFIG).replace(/^url = .*/m, (line) => onLoopback(line, name, ports));
  return startHub(t, config, { env: { ...env, WIREHUB_SERVER__DATA_DIR: "data", ...given } });
}
