// The nodes' totals, asked for once a second whichever page is open, and the rates between them.

import { type List, get } from "./api.js";
import { sum } from "./format.js";

export const HISTORY_SECONDS = 300;

export const PROTOCOLS: Record<string, string> = {
  sgc: "sgc",
  dataset: "Dataset",
  stomp: "STOMP",
  mqtt: "MQTT",
  signalr: "SignalR",
  pusher: "Pusher",
  sse: "SSE",
  echo: "Echo",
  apprtc: "AppRTC",
};

/** In the totals they count from the start; as rates they are for one second. */
export interface Traffic {
  published: number;
  delivered: number;
  deliveredBytes: number;
}

export interface Totals extends Traffic {
  node: string;
  name: string;
  version: string;
  startedAt: number;
  time: number;
  connections: Record<string, number>;
  backlogBytes: number;
}

/** One node. It has rates from its second answer on. */
export interface Reading extends Totals {
  rates?: Traffic;
}

export interface Sample {
  /** Unix seconds. */
  time: number;
  nodes: Reading[];
  unanswered: string[];
}

export const samples: Sample[] = [];

const beats = new EventTarget();
let clockSkew = 0;

export async function takeSample(): Promise<void> {
  const { items, unanswered = [] } = await get<List<Totals>>("admin/nodes");
  const nodes = items.map((now) => {
    const before = samples.at(-1)?.nodes.find(({ node, startedAt }) => node === now.node && startedAt === now.startedAt);
    return { ...now, rates: before && now.time > before.time ? ratesBetween(before, now) : undefined };
  });
  clockSkew = (items[0]?.time ?? Date.now()) - Date.now();
  samples.push({ time: Date.now() / 1000, nodes, unanswered });
  if (samples.length > HISTORY_SECONDS) samples.shift();
  beats.dispatchEvent(new Event("beat"));
}

/** Calls `show` with the latest sample, and with each new one until `signal`. */
export function onSample(signal: AbortSignal, show: (latest: Sample) => void): void {
  const showLatest = (): void => samples.slice(-1).forEach(show);
  beats.addEventListener("beat", showLatest, { signal });
  showLatest();
}

/** Unix milliseconds by the hub's clock, from which the browser's may differ. */
export function hubTime(): number {
  return Date.now() + clockSkew;
}

/** What to call the node `id`: its name, where that is known and no other has it. */
export function nodeName(id: string): string {
  const name = samples.flatMap(({ nodes }) => nodes).find(({ node }) => node === id)?.name;
  const isShared = samples.at(-1)?.nodes.some((other) => other.name === name && other.node !== id);
  return name === undefined || isShared ? id : name;
}

export function isCluster(): boolean {
  return samples.slice(-1).some(({ nodes, unanswered }) => nodes.length + unanswered.length > 1);
}

export function connectionsOf(nodes: Reading[], protocol?: string): number {
  return sum(nodes.map(({ connections }) => (protocol ? (connections[protocol] ?? 0) : sum(Object.values(connections)))));
}

export function rateOf(nodes: Reading[], kind: keyof Traffic): number | null {
  const known = nodes.flatMap(({ rates }) => (rates ? [rates[kind]] : []));
  return known.length > 0 ? Math.round(sum(known)) : null;
}

export function backlogOf(nodes: Reading[]): number {
  return sum(nodes.map((node) => node.backlogBytes));
}

function ratesBetween(before: Totals, now: Totals): Traffic {
  const rate = (kind: keyof Traffic): number => ((now[kind] - before[kind]) * 1000) / (now.time - before.time);
  return { published: rate("published"), delivered: rate("delivered"), deliveredBytes: rate("deliveredBytes") };
}
