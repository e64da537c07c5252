// The nodes' totals, asked for once a second whichever page is open, and the rates between them.
import { get } from "./api.js";
import { sum } from "./format.js";
export const HISTORY_SECONDS = 300;
export const PROTOCOLS = {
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
export const samples = [];
const beats = new EventTarget();
let clockSkew = 0;
export async function takeSample() {
    const { items, unanswered = [] } = await get("admin/nodes");
    const nodes = items.map((now) => {
        const before = samples.at(-1)?.nodes.find(({ node, startedAt }) => node === now.node && startedAt === now.startedAt);
        return { ...now, rates: before && now.time > before.time ? ratesBetween(before, now) : undefined };
    });
    clockSkew = (items[0]?.time ?? Date.now()) - Date.now();
    samples.push({ time: Date.now() / 1000, nodes, unanswered });
    if (samples.length > HISTORY_SECONDS)
        samples.shift();
    beats.dispatchEvent(new Event("beat"));
}
/** Calls `show` with the latest sample, and with each new one until `signal`. */
export function onSample(signal, show) {
    const showLatest = () => samples.slice(-1).forEach(show);
    beats.addEventListener("beat", showLatest, { signal });
    showLatest();
}
/** Unix milliseconds by the hub's clock, from which the browser's may differ. */
export function hubTime() {
    return Date.now() + clockSkew;
}
/** What to call the node `id`: its name, where that is known and no other has it. */
export function nodeName(id) {
    const name = samples.flatMap(({ nodes }) => nodes).find(({ node }) => node === id)?.name;
    const isShared = samples.at(-1)?.nodes.some((other) => other.name === name && other.node !== id);
    return name === undefined || isShared ? id : name;
}
export function isCluster() {
    return samples.slice(-1).some(({ nodes, unanswered }) => nodes.length + unanswered.length > 1);
}
export function connectionsOf(nodes, protocol) {
    return sum(nodes.map(({ connections }) => (protocol ? (connections[protocol] ?? 0) : sum(Object.values(connections)))));
}
export function rateOf(nodes, kind) {
    const known = nodes.flatMap(({ rates }) => (rates ? [rates[kind]] : []));
    return known.length > 0 ? Math.round(sum(known)) : null;
}
export function backlogOf(nodes) {
    return sum(nodes.map((node) => node.backlogBytes));
}
function ratesBetween(before, now) {
    const rate = (kind) => ((now[kind] - before[kind]) * 1000) / (now.time - before.time);
    return { published: rate("published"), delivered: rate("delivered"), deliveredBytes: rate("deliveredBytes") };
}
