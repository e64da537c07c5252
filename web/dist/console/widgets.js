// The pieces that pages are made of.
import { button, byId, el, fill, set, update } from "./dom.js";
const TOAST_MS = 6000;
export function heading(title, summary) {
    return el("header.heading", set(el("h1", title), { tabIndex: -1 }), el("p", summary));
}
export function card(title, tools, ...body) {
    return el("section.card", el("header", el("h2", title), el("div.tools", ...tools)), ...body);
}
export function empty(title, ...advice) {
    return el("div.empty", el("strong", title), el("p", ...advice));
}
export function badge(text, tone) {
    return el(`span.badge.${tone}`, text);
}
/** Something that a client chose. It may be of any length, so it is cut short. */
export function name(text) {
    return set(el("code.name", text), { title: text });
}
export function muted(text) {
    return el("span.muted", text);
}
export function facts(entries) {
    return Object.entries(entries).map(([term, value]) => el("div", el("dt", term), el("dd", value)));
}
/** Tabs that the arrow keys move between. `choose` is called at once for the first. */
export function tabs(label, contents, choose) {
    const pick = (chosen) => {
        all.forEach((tab, index) => set(tab, { ariaSelected: String(index === chosen), tabIndex: index === chosen ? 0 : -1 }));
        choose(chosen);
    };
    const all = contents.map((content, index) => {
        const onkeydown = ({ key }) => {
            const next = { ArrowLeft: index + all.length - 1, ArrowRight: index + 1, Home: 0, End: all.length - 1 }[key];
            if (next === undefined)
                return;
            pick(next % all.length);
            all[next % all.length]?.focus();
        };
        return set(el("button", content), { type: "button", role: "tab", onclick: () => pick(index), onkeydown });
    });
    pick(0);
    return set(el("div.tabs", ...all), { role: "tablist", ariaLabel: label });
}
export function messageOf(error) {
    return error instanceof Error ? error.message : String(error);
}
export function toast(text, tone) {
    const note = el(`p.${tone}`, text);
    fill(byId("toast"), note);
    setTimeout(() => note.remove(), TOAST_MS);
}
/** Says how `work` has gone, and resolves to whether it went well. */
export async function attempt(work, success) {
    try {
        await work;
        toast(success, "good");
        return true;
    }
    catch (error) {
        toast(messageOf(error), "bad");
        return false;
    }
}
/** Asks before something that cannot be undone. */
export function confirmed(deed, ...consequence) {
    const choices = [button("Cancel", () => dialog.close()), button(deed, () => dialog.close("yes"), "primary.danger")];
    const dialog = el("dialog.card", el("h2", `${deed}?`), el("p", ...consequence), el("div.tools", ...choices));
    document.body.append(set(dialog, { ariaLabel: deed }));
    dialog.showModal();
    return new Promise((resolve) => {
        dialog.onclose = () => {
            dialog.remove();
            resolve(dialog.returnValue === "yes");
        };
    });
}
/** A line that says what is wrong, and takes no room while nothing is. */
export class Notice {
    element = set(el("p.notice"), { role: "status" });
    show(text = "") {
        update(this.element, text || null);
    }
}
