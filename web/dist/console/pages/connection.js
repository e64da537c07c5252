// One connection: who it is, what it hears, and what can be done about it.
import { Refusal, get, send } from "../api.js";
import { button, el, form, input, link, submitButton, update } from "../dom.js";
import { bytes, count, duration } from "../format.js";
import { Listing } from "../listing.js";
import { PROTOCOLS, hubTime, nodeName } from "../pulse.js";
import { attempt, badge, card, confirmed, empty, facts, heading, muted, name } from "../widgets.js";
export function connection(id, { signal }) {
    const path = `admin/connections/${encodeURIComponent(id)}`;
    const [details, actions] = [el("dl.facts"), el("div.tools")];
    let hasEnded = false;
    const change = async (action, channel, success) => {
        await attempt(send("POST", `${path}/${action}`, { channel }), success);
        await listing.refresh();
    };
    const remover = (pattern) => button("Unsubscribe", () => change("unsubscribe", pattern, "Unsubscribed"), "small");
    const listing = new Listing({
        columns: [
            { title: "Channel", cell: (pattern) => link(name(pattern), "channels", { tail: pattern }), style: "wide" },
            { title: "", cell: remover, style: "number" },
        ],
        key: (pattern) => pattern,
        async load() {
            const found = await get(path).catch((error) => {
                if (!(error instanceof Refusal && error.status === 404))
                    throw error;
            });
            hasEnded = !found;
            if (found)
                update(details, ...factsOf(found));
            update(actions, ...(found ? buttonsFor(found, () => listing.refresh()) : [badge("Ended", "quiet")]));
            return { items: found?.subscriptions ?? [] };
        },
        empty: () => hasEnded
            ? empty("This connection has ended", "Its reason is among the ", link("recent closes", "closes"), ".")
            : empty("No subscriptions", "It hears no channel."),
    }, signal);
    const channel = input("Channel or wildcard", { required: true, className: "code" });
    const adder = form("bar", () => change("subscribe", channel.value, "Subscribed"), channel, submitButton("Subscribe"));
    return [
        heading("Connection", el("span", link("All connections", "connections"), " / ", name(id))),
        el("div.pairs", card("Client", [actions], details), card("Subscriptions", [], adder, listing.element)),
    ];
}
export async function disconnect({ id, address }) {
    if (await confirmed("Disconnect", "The client at ", el("code", address), " is told why, in its protocol's way. It may connect again.")) {
        await attempt(send("DELETE", `admin/connections/${id}`), "Disconnected");
    }
}
export function protocolOf({ protocol }) {
    const label = el("span.protocol", PROTOCOLS[protocol] ?? protocol);
    label.style.setProperty("--dot", `var(--${protocol})`);
    return label;
}
export function subjectOf({ subject }) {
    return subject ? name(subject) : muted(subject === null ? "anonymous" : "unnamed token");
}
export function backlog({ backlogBytes, isBlocked }) {
    if (isBlocked && backlogBytes > 0)
        return badge(bytes(backlogBytes), "warn");
    return backlogBytes > 0 ? bytes(backlogBytes) : muted("0 B");
}
async function revoke(subject) {
    if (await confirmed("Revoke tokens", "Every token issued so far to ", name(subject), " stops working, and its connections end.")) {
        await attempt(send("POST", "admin/revocations", { subject }), "Revoked");
    }
}
function buttonsFor(found, refresh) {
    const { subject } = found;
    return [
        !!subject && button("Revoke tokens", () => revoke(subject).then(refresh), "small.danger"),
        button("Disconnect", () => disconnect(found).then(refresh), "small.danger"),
    ];
}
function factsOf(found) {
    const { address, node, openedAt, expiresAt, subscriptions, subscriptionCount, queues, queueCount } = found;
    const tally = (total, shown) => count(total) + (total > shown.length ? `, of which ${shown.length} are shown` : "");
    return facts({
        Protocol: protocolOf(found),
        Subject: subjectOf(found),
        Address: el("code", address),
        Node: name(nodeName(node)),
        "Open for": duration(hubTime() - openedAt),
        "Token expires": expiresAt === null ? muted("never") : `in ${duration(expiresAt - hubTime())}`,
        Backlog: backlog(found),
        Subscriptions: tally(subscriptionCount, subscriptions),
        Queues: el("div", tally(queueCount, queues), ...queues.map((queue) => el("div", name(queue)))),
    });
}
