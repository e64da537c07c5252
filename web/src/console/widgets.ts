// The pieces that pages are made of.

import { type Child, button, byId, el, fill, set, update } from "./dom.js";

export type Tone = "good" | "warn" | "bad" | "quiet";

const TOAST_MS = 6000;

export function heading(title: string, summary: Child): HTMLElement {
  return el("header.heading", set(el("h1", title), { tabIndex: -1 }), el("p", summary));
}

export function card(title: string, tools: Child[], ...body: Child[]): HTMLElement {
  return el("section.card", el("header", el("h2", title), el("div.tools", ...tools)), ...body);
}

export function empty(title: string, ...advice: Child[]): HTMLElement {
  return el("div.empty", el("strong", title), el("p", ...advice));
}

export function badge(text: string, tone: Tone): HTMLElement {
  return el(`span.badge.${tone}`, text);
}

/** Something that a client chose. It may be of any length, so it is cut short. */
export function name(text: string): HTMLElement {
  return set(el("code.name", text), { title: text });
}

export function muted(text: string): HTMLElement {
  return el("span.muted", text);
}

export function facts(entries: Record<string, Child>): HTMLElement[] {
  return Object.entries(entries).map(([term, value]) => el("div", el("dt", term), el("dd", value)));
}

/** Tabs that the arrow keys move between. `choose` is called at once for the first. */
export function tabs(label: string, contents: Child[], choose: (index: number) => void): HTMLElement {
  const pick = (chosen: number): void => {
    all.forEach((tab, index) => set(tab, { ariaSelected: String(index === chosen), tabIndex: index === chosen ? 0 : -1 }));
    choose(chosen);
  };
  const all = contents.map((content, index) => {
    const onkeydown = ({ key }: KeyboardEvent): void => {
      const next = { ArrowLeft: index + all.length - 1, ArrowRight: index + 1, Home: 0, End: all.length - 1 }[key];
      if (next === undefined) return;
      pick(next % all.length);
      all[next % all.length]?.focus();
    };
    return set(el("button", content), { type: "button", role: "tab", onclick: () => pick(index), onkeydown });
  });
  pick(0);
  return set(el("div.tabs", ...all), { role: "tablist", ariaLabel: label });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function toast(text: string, tone: Tone): void {
  const note = el(`p.${tone}`, text);
  fill(byId("toast"), note);
  setTimeout(() => note.remove(), TOAST_MS);
}

/** Says how `work` has gone, and resolves to whether it went well. */
export async function attempt(work: Promise<unknown>, success: string): Promise<boolean> {
  try {
    await work;
    toast(success, "good");
    return true;
  } catch (error) {
    toast(messageOf(error), "bad");
    return false;
  }
}

/** Asks before something that cannot be undone. */
export function confirmed(deed: string, ...consequence: Child[]): Promise<boolean> {
  const choices = [button("Cancel", () => dialog.close()), button(deed, () => dialog.close("yes"), "primary.danger")];
  const dialog: HTMLDialogElement = el("dialog.card", el("h2", `${deed}?`), el("p", ...consequence), el("div.tools", ...choices));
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
  readonly element = set(el("p.notice"), { role: "status" });

  show(text = ""): void {
    update(this.element, text || null);
  }
}
