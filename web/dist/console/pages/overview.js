// Live charts of the whole hub.
import { Chart } from "../chart.js";
import { el, update } from "../dom.js";
import { bytes, compact, count } from "../format.js";
import { HISTORY_SECONDS, PROTOCOLS, backlogOf, connectionsOf, onSample, rateOf, samples } from "../pulse.js";
import { card, facts, heading } from "../widgets.js";
const SHORTEST_SECONDS = 15;
/** Samples further apart than this are not joined: the tab was hidden, or the hub away. */
const GAP_SECONDS = 5;
const CONNECTIONS = Object.entries(PROTOCOLS).map(([protocol, label]) => {
    return { label, color: `--${protocol}`, of: (nodes) => connectionsOf(nodes, protocol), isOptional: true };
});
const MESSAGES = [
    { label: "Published", color: "--mqtt", of: (nodes) => rateOf(nodes, "published") },
    { label: "Delivered", color: "--accent", of: (nodes) => rateOf(nodes, "delivered") },
];
const BYTES = [{ label: "Delivered", color: "--accent", of: (nodes) => rateOf(nodes, "deliveredBytes") }];
const BACKLOG = [{ label: "Waiting for subscribers", color: "--stomp", of: backlogOf }];
export function overview({ signal }) {
    const totals = el("dl.card.figures.across");
    onSample(signal, ({ nodes }) => update(totals, ...figures(nodes)));
    const charts = [
        chartCard("Connections by protocol", CONNECTIONS, compact, 4, signal),
        chartCard("Messages a second", MESSAGES, compact, 10, signal),
        chartCard("Bytes a second", BYTES, bytes, 1000, signal),
        chartCard("Queue depth", BACKLOG, bytes, 1000, signal),
    ];
    return [heading("Overview", `Up to ${HISTORY_SECONDS / 60} minutes, since this console was opened.`), totals, el("div.pairs", ...charts)];
}
export function figures(nodes) {
    const known = (rate) => (rate === null ? "–" : compact(rate));
    return facts({
        Connections: count(connectionsOf(nodes)),
        "Published a second": known(rateOf(nodes, "published")),
        "Delivered a second": known(rateOf(nodes, "delivered")),
        "Queue depth": bytes(backlogOf(nodes)),
    });
}
function chartCard(label, lines, format, ceiling, signal) {
    const chart = new Chart({ label, lines, format, span: SHORTEST_SECONDS, ceiling, isStacked: lines === CONNECTIONS }, signal);
    onSample(signal, ({ time: now }) => {
        const recent = samples.filter(({ time }) => time > now - HISTORY_SECONDS);
        const points = recent.flatMap(({ time, nodes }, index) => {
            const isAfterGap = time - (recent[index - 1]?.time ?? time) > GAP_SECONDS;
            return isAfterGap ? [{ time: time - 1 }, { time, nodes }] : [{ time, nodes }];
        });
        const values = lines.map(({ of, isOptional }) => {
            const line = points.map(({ nodes }) => (nodes ? of(nodes) : null));
            return isOptional && !line.some(Boolean) ? line.map(() => null) : line;
        });
        chart.draw(points.map(({ time }) => time), values);
    });
    return card(label, [], chart.element);
}
