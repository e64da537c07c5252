// The first page: the demo market, beside a way to hear it with each protocol.

import { type Child, button, el, fill, link, set, update } from "../dom.js";
import { market } from "../market.js";
import { onSample } from "../pulse.js";
import { type Snippet, snippetsFor } from "../snippets.js";
import { card, heading, tabs, toast } from "../widgets.js";
import { figures } from "./overview.js";
import type { Visit } from "./page.js";

const TOKENS = /(^\/\/.*)|("[^"]*")|\b(import|from|as|const|new|await|true|false|curl)\b/gm;

export function start({ hub, signal }: Visit): Child[] {
  const demo = hub.demoFeed;
  const summary = hub.isOpen
    ? "With no configuration, any program on this machine may subscribe and publish."
    : "Every protocol shares one space of channels. In place of TOKEN, put one from wirehub token.";
  const now = el("dl.figures");
  onSample(signal, ({ nodes }) => update(now, ...figures(nodes)));
  const side = el("div.column", connect(snippetsFor(hub)), card("Right now", [link("Charts", "overview")], now));
  return [heading("Your hub is running", summary), el(demo ? "div.start" : "div.start.alone", demo && market(demo, signal), side)];
}

function connect(snippets: Snippet[]): HTMLElement {
  const code = set(el("pre.snippet"), { role: "tabpanel", tabIndex: 0, ariaLabel: "Snippet" });
  const needs = el("code.muted");
  const picker = tabs("Protocol", snippets.map(({ title }) => title), (index) => {
    fill(code, ...highlighted(snippets[index]?.code ?? ""));
    fill(needs, snippets[index]?.needs);
  });
  const copier = button("Copy", () => copy(code), "primary");
  return card("Subscribe with any protocol", [], picker, code, el("footer.tools.apart", needs, copier));
}

async function copy(code: HTMLElement): Promise<void> {
  try {
    await navigator.clipboard.writeText(code.textContent);
    toast("Copied", "good");
  } catch {
    // Browsers keep the clipboard from a page that came over plain HTTP.
    getSelection()?.selectAllChildren(code);
    toast("Selected: copy it with the keyboard", "quiet");
  }
}

/** Splitting gives plain text and then the three groups, in turn. */
function highlighted(code: string): Child[] {
  const styles = [undefined, "comment", "string", "keyword"];
  return code.split(TOKENS).map((part, index) => {
    const style = styles[index % styles.length];
    return part && (style ? el(`span.${style}`, part) : part);
  });
}
