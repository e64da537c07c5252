// Channels: find one, hear it, publish on it.
import { get } from "../api.js";
import { address, button, el, input, link } from "../dom.js";
import { count } from "../format.js";
import { Listing } from "../listing.js";
import { Publisher, Tail } from "../tail.js";
import { card, empty, heading, muted, name } from "../widgets.js";
const PAGE_SIZE = "50";
export function channels({ hub: { demoFeed: demo }, parameters, signal }) {
    const publisher = new Publisher();
    const tail = new Tail(signal, (pattern) => {
        history.replaceState(null, "", address("channels", { tail: pattern }));
        // Nobody can publish on a wildcard, nor in the demo market.
        if (!/(^|\.)[*#](\.|$)/.test(pattern) && pattern.split(".")[0] !== demo)
            publisher.channel.value = pattern;
    });
    const follow = (pattern) => {
        tail.follow(pattern);
        tail.element.scrollIntoView({ block: "nearest" });
    };
    const tailButton = (pattern) => {
        const opener = button("", () => follow(pattern), "link");
        opener.append(name(pattern));
        return opener;
    };
    const search = input("Search channels", { type: "search", oninput: () => listing.restart() });
    const listing = new Listing({
        columns: [
            { title: "Channel", cell: ({ name }) => tailButton(name), style: "wide" },
            { title: "Subscribers", cell: subscribers, style: "number" },
            { title: "Retained", cell: ({ retained }) => some(retained), style: "number minor" },
            { title: "History", cell: ({ history }) => some(history), style: "number minor" },
        ],
        key: ({ name }) => name,
        load: (after) => get("admin/channels", { search: search.value, after, limit: PAGE_SIZE }),
        empty: () => search.value
            ? empty("No channel matches", "The tail takes any name, listed or not.")
            : empty("No channels yet", "One is listed while it has a subscriber, a retained value or history. Try ", tailButton(demo ? `${demo}.trades.btcusdt` : "chat.lobby")),
    }, signal);
    const wanted = parameters.get("tail");
    if (wanted)
        tail.follow(wanted);
    const side = el("div.column", tail.element, publisher.element);
    return [heading("Channels", "What is subscribed or kept. Pick one to hear it."), el("div.pairs.channels", card("All channels", [search], listing.element), side)];
}
function subscribers({ name, isWildcard, subscribers }) {
    return isWildcard || subscribers === 0 ? some(subscribers) : link(count(subscribers), "connections", { channel: name });
}
function some(amount) {
    return amount > 0 ? count(amount) : muted("–");
}
