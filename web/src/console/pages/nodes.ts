// The processes that make up the hub.

import { type Child, el, update } from "../dom.js";
import { duration } from "../format.js";
import { type Reading, nodeName, onSample } from "../pulse.js";
import { badge, card, empty, heading, muted } from "../widgets.js";
import { figures } from "./overview.js";
import type { Visit } from "./page.js";

export function nodes({ signal }: Visit): Child[] {
  const cards = el("div.pairs");
  onSample(signal, ({ nodes, unanswered }) => {
    const sorted = [...nodes].sort((a, b) => a.startedAt - b.startedAt);
    const isAlone = nodes.length + unanswered.length === 1;
    const advice = empty("This hub is one node", "More can join it through NATS: see ", el("code", "[cluster]"), " in the configuration.");
    update(cards, ...sorted.map(answering), ...unanswered.map(silent), isAlone && el("div.vacancy", advice));
  });
  return [heading("Nodes", "The processes that make up this hub."), cards];
}

function answering(reading: Reading): HTMLElement {
  const { node, version, time, startedAt } = reading;
  const notes = [muted(`${version}, up ${duration(time - startedAt)}`), badge("Answering", "good")];
  return card(nodeName(node), notes, el("dl.figures", ...figures([reading])));
}

function silent(node: string): HTMLElement {
  return card(nodeName(node), [badge("Silent", "bad")], empty("No answer", "The lists and charts leave this node out."));
}
