// The live tail of a channel or wildcard, and a box to publish from.
import { listen, send } from "./api.js";
import { button, el, fill, form, input, set, submitButton, update } from "./dom.js";
import { clock, count } from "./format.js";
import { Notice, attempt, badge, card, empty, messageOf, name } from "./widgets.js";
const SHOWN_MESSAGES = 100;
const SHOWN_CHARACTERS = 2000;
const PAINT_MS = 150;
export class Tail {
    signal;
    onFollow;
    element;
    pattern = input("Channel or wildcard", { required: true, className: "code" });
    messages = set(el("ol.messages"), { tabIndex: 0, ariaLabel: "Messages, the latest first" });
    placeholder = el("div");
    state = el("span.state");
    notice = new Notice();
    stopButton = set(button("Stop", () => this.stop()), { hidden: true });
    stream;
    /** The latest of those that have come since the last paint. */
    unpainted = [];
    heard = 0;
    constructor(signal, onFollow) {
        this.signal = signal;
        this.onFollow = onFollow;
        const bar = form("bar", () => this.follow(this.pattern.value), this.pattern, submitButton("Tail"), this.stopButton);
        this.element = card("Live tail", [this.state], bar, this.notice.element, el("div.tail", this.placeholder, this.messages));
        fill(this.placeholder, empty("Nothing is being tailed", "Pick a channel, or type a wildcard: ", el("code", "#"), " hears all that is flowing."));
    }
    follow(pattern) {
        this.stream?.abort();
        this.stream = new AbortController();
        [this.pattern.value, this.heard, this.unpainted] = [pattern, 0, []];
        this.notice.show();
        fill(this.messages);
        fill(this.placeholder);
        const onOpen = () => {
            this.stopButton.hidden = false;
            fill(this.placeholder, empty("Listening", "Messages on ", name(pattern), " will appear here."));
            this.paint();
        };
        listen([pattern], AbortSignal.any([this.signal, this.stream.signal]), (message) => this.hear(message), onOpen).catch((error) => {
            this.notice.show(messageOf(error));
            this.stop();
        });
        this.onFollow(pattern);
    }
    stop() {
        this.stream?.abort();
        this.stopButton.hidden = true;
        fill(this.placeholder);
        this.paint();
    }
    hear(message) {
        this.heard += 1;
        if (this.unpainted.length === 0)
            setTimeout(() => this.paint(), PAINT_MS);
        if (this.unpainted.push([message, Date.now()]) > SHOWN_MESSAGES)
            this.unpainted.shift();
    }
    paint() {
        this.messages.prepend(...this.unpainted.splice(0).reverse().map(([message, time]) => entry(message, time)));
        while (this.messages.childElementCount > SHOWN_MESSAGES)
            this.messages.lastChild?.remove();
        if (this.heard > 0)
            fill(this.placeholder);
        const tally = this.heard > SHOWN_MESSAGES ? `last ${SHOWN_MESSAGES} of ${count(this.heard)}` : `${this.heard} heard`;
        update(this.state, tally, this.stopButton.hidden ? badge("Stopped", "quiet") : badge("Live", "good"));
    }
}
export class Publisher {
    element;
    channel = input("Channel", { required: true, className: "code" });
    event = input("Event (optional)", { className: "code" });
    data = set(el("textarea.code"), { ariaLabel: "Payload", placeholder: "Text, or JSON", rows: 3, spellcheck: false });
    retain = set(el("input"), { type: "checkbox" });
    constructor() {
        const ending = el("div.row", el("label", this.retain, "Retain as the last value"), submitButton("Publish"));
        this.element = card("Publish", [], form("stack", () => this.publish(), el("div.row", this.channel, this.event), this.data, ending));
    }
    /** The payload goes as typed: parsing it would round its numbers. */
    publish() {
        const [channel, data] = [this.channel.value, this.data.value];
        const contentType = isJson(data) ? "application/json" : undefined;
        const message = { channel, data, contentType, event: this.event.value || undefined, retain: this.retain.checked };
        return attempt(send("POST", "publish", message), `Published on ${channel}`);
    }
}
function isJson(text) {
    try {
        return typeof JSON.parse(text) === "object";
    }
    catch {
        return false;
    }
}
function entry({ channel, data, event, encoding, retained }, time) {
    const text = typeof data === "string" ? data : JSON.stringify(data);
    const notes = [event, encoding, retained && "retained", text.length > SHOWN_CHARACTERS && `the start of ${count(text.length)} characters`];
    const tags = notes.map((note) => note && el("span.tag", note));
    return el("li", el("header", name(channel), ...tags, el("time", clock(time))), el("pre", text.slice(0, SHOWN_CHARACTERS)));
}
