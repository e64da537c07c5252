// What the hub reaches out to: feeds, bridges, and the circuit breakers in front of them.

import { type List, get, send } from "../api.js";
import { type Child, button, el, link } from "../dom.js";
import { count, duration } from "../format.js";
import { Listing, nodeColumn } from "../listing.js";
import { hubTime } from "../pulse.js";
import { type Tone, attempt, badge, card, confirmed, empty, heading, muted, name } from "../widgets.js";
import type { Visit } from "./page.js";

interface Failure {
  reason: string;
  time: number;
}

interface Link {
  name: string;
  kind: string;
  node: string | null;
  state: string;
  reason: string;
  lastError: Failure | null;
}

interface Breaker {
  key: string;
  node: string;
  state: string;
  successes: number;
  failures: number;
  rejections: number;
  lastError: Failure | null;
}

const TONES: Record<string, Tone> = { live: "good", closed: "good", idle: "quiet", down: "bad", open: "bad", "held-open": "bad" };

export function links({ signal }: Visit): Child[] {
  return [
    heading("Feeds and bridges", "What the hub reaches out to. A feed connects at its first subscriber."),
    card("Feeds", [], linkListing("feeds", signal)),
    card("Bridges", [], linkListing("bridges", signal)),
    card("Circuit breakers", [], breakerListing(signal)),
  ];
}

function linkListing(role: "feeds" | "bridges", signal: AbortSignal): HTMLElement {
  return new Listing<Link>(
    {
      columns: [
        { title: "Name", cell: (item) => link(name(item.name), "channels", { tail: `${item.name}.#` }) },
        { title: "Kind", cell: ({ kind }) => kind, style: "minor" },
        ...nodeColumn(),
        { title: "State", cell: stateOf },
        { title: "Detail", cell: ({ reason, lastError }) => muted(reason === lastError?.reason ? "–" : reason), style: "half prose minor" },
        { title: "Last error", cell: lastErrorOf, style: "half prose" },
      ],
      key: ({ node, name }) => `${node} ${name}`,
      load: () => get<List<Link>>(`admin/${role}`),
      empty: () => empty(`No ${role}`, "Add one to the configuration under ", el("code", `[[${role}]]`), "."),
    },
    signal,
  ).element;
}

function breakerListing(signal: AbortSignal): HTMLElement {
  const toggle = async (key: string, opens: boolean): Promise<void> => {
    if (opens && !(await confirmed("Hold open", "Nothing is sent through ", name(key), " until it is reset."))) return;
    await attempt(send("POST", `breakers/${encodeURIComponent(key)}/${opens ? "open" : "reset"}`), opens ? "Held open" : "Reset");
    await listing.refresh();
  };
  const control = ({ key, state }: Breaker): HTMLElement =>
    button(state === "closed" ? "Hold open" : "Reset", () => toggle(key, state === "closed"), "small");
  const listing: Listing<Breaker> = new Listing(
    {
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
      load: async () => ({ items: await get<Breaker[]>("breakers") }),
      empty: () => empty("No circuits", "Each feed, bridge, webhook and RPC endpoint gets its own."),
    },
    signal,
  );
  return listing.element;
}

function stateOf({ state }: { state: string }): HTMLElement {
  return badge(state.replace("-", " "), TONES[state] ?? "warn");
}

function lastErrorOf({ lastError }: { lastError: Failure | null }): Child {
  return lastError ? el("span", lastError.reason, " ", el("span.tag", `${duration(hubTime() - lastError.time)} ago`)) : muted("–");
}
