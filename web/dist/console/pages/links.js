// What the hub reaches out to: feeds, bridges, and the circuit breakers in front of them.
import { get, send } from "../api.js";
import { button, el, link } from "../dom.js";
import { count, duration } from "../format.js";
import { Listing, nodeColumn } from "../listing.js";
import { hubTime } from "../pulse.js";
import { attempt, badge, card, confirmed, empty, heading, muted, name } from "../widgets.js";
const TONES = { live: "good", closed: "good", idle: "quiet", down: "bad", open: "bad", "held-open": "bad" };
export function links({ signal }) {
    return [
        heading("Feeds and bridges", "What the hub reaches out to. A feed connects at its first subscriber."),
        card("Feeds", [], linkListing("feeds", signal)),
        card("Bridges", [], linkListing("bridges", signal)),
        card("Circuit breakers", [], breakerListing(signal)),
    ];
}
function linkListing(role, signal) {
    return new Listing({
        columns: [
            { title: "Name", cell: (item) => link(name(item.name), "channels", { tail: `${item.name}.#` }) },
            { title: "Kind", cell: ({ kind }) => kind, style: "minor" },
            ...nodeColumn(),
            { title: "State", cell: stateOf },
            { title: "Detail", cell: ({ reason, lastError }) => muted(reason === lastError?.reason ? "–" : reason), style: "half prose minor" },
            { title: "Last error", cell: lastErrorOf, style: "half prose" },
        ],
        key: ({ node, name }) => `${node} ${name}`,
        load: () => get(`admin/${role}`),
        empty: () => empty(`No ${role}`, "Add one to the configuration under ", el("code", `[[${role}]]`), "."),
    }, signal).element;
}
function breakerListing(signal) {
    const toggle = async (key, opens) => {
        if (opens && !(await confirmed("Hold open", "Nothing is sent through ", name(key), " until it is reset.")))
            return;
        await attempt(send("POST", `breakers/${encodeURIComponent(key)}/${opens ? "open" : "reset"}`), opens ? "Held open" : "Reset");
        await listing.refresh();
    };
    const control = ({ key, state }) => button(state === "closed" ? "Hold open" : "Reset", () => toggle(key, state === "closed"), "small");
    const listing = new Listing({
        columns: [
            { title: "Circuit", cell: ({ key }) => name(key) },
            ...nodeColumn(),
            { title: "State", cell: stateOf },
            { title: "Successes", cell: ({ successes }) => count(successes), style: "number minor" },
            { title: "Failures", cell: ({ failures }) => count(failures), style: "number minor" },
            { title: "Rejected", cell: ({ rejections }) => count(rejections), style: "number minor" },
            { title: "Last error", cell: lastErrorOf, style: "wide prose minor" },
            { title: "", cell: control, style: "number" },
        ],
        key: ({ node, key }) => `${node} ${key}`,
        load: async () => ({ items: await get("breakers") }),
        empty: () => empty("No circuits", "Each feed, bridge, webhook and RPC endpoint gets its own."),
    }, signal);
    return listing.element;
}
function stateOf({ state }) {
    return badge(state.replace("-", " "), TONES[state] ?? "warn");
}
function lastErrorOf({ lastError }) {
    return lastError ? el("span", lastError.reason, " ", el("span.tag", `${duration(hubTime() - lastError.time)} ago`)) : muted("–");
}
