// The open connections, and those that have lately ended.

import { type List, get } from "../api.js";
import { type Child, button, el, input, link, select } from "../dom.js";
import { clock, count, duration } from "../format.js";
import { type Column, Listing, nodeColumn } from "../listing.js";
import { PROTOCOLS, hubTime } from "../pulse.js";
import { badge, card, empty, heading, muted, name } from "../widgets.js";
import { type Arrival, type Connection, backlog, connection, disconnect, protocolOf, subjectOf } from "./connection.js";
import type { Visit } from "./page.js";

interface Close extends Arrival {
  closedAt: number;
  closedBy: "client" | "hub";
  reason: string;
}

const PAGE_SIZE = "50";

const ARRIVAL: Column<Arrival>[] = [
  { title: "Protocol", cell: protocolOf },
  { title: "Subject", cell: subjectOf, style: "minor" },
  { title: "Address", cell: ({ address }) => el("code", address), style: "minor" },
];

export function connections(visit: Visit): Child[] {
  const { parameters, signal } = visit;
  const id = parameters.get("id");
  if (id) return connection(id, visit);

  const restart = (): void => listing.restart();
  const channel = parameters.get("channel") ?? undefined;
  const search = input("Subject or IP address", { type: "search", oninput: restart });
  const protocol = select("Protocol", { "": "All protocols", ...PROTOCOLS }, restart);
  const order = select("Order", { id: "By id", backlog: "Furthest behind first" }, restart);
  const ender = (item: Connection): HTMLElement =>
    button("Disconnect", () => disconnect(item).then(() => listing.refresh()), "small.danger");
  const listing: Listing<Connection> = new Listing(
    {
      columns: [
        { title: "Id", cell: ({ id }) => link(el("code", id.slice(0, 8)), "connections", { id }) },
        ...ARRIVAL,
        ...nodeColumn(),
        { title: "Subscriptions", cell: subscriptions, style: "wide minor" },
        { title: "Backlog", cell: backlog, style: "number" },
        { title: "Age", cell: ({ openedAt }) => duration(hubTime() - openedAt), style: "number minor" },
        { title: "", cell: ender, style: "number" },
      ],
      key: ({ id }) => id,
      load(after) {
        const who = { [isAddress(search.value) ? "address" : "subject"]: search.value };
        const query = { ...who, channel, protocol: protocol.value, order: order.value, after, limit: PAGE_SIZE };
        return get<List<Connection>>("admin/connections", query);
      },
      empty: () =>
        search.value || protocol.value || channel
          ? empty("No connection matches", "A subject or an address must be given whole.")
          : empty("Nobody is connected", "There is a snippet for each protocol under ", link("Start", "start"), "."),
    },
    signal,
  );
  const summary = channel ? el("span", "Those that hear ", name(channel), ". ", link("Show all", "connections")) : "Pick one to see and change its subscriptions.";
  return [heading("Connections", summary), card("Open now", [search, protocol, order], listing.element)];
}

export function closes({ signal }: Visit): Child[] {
  const by = select("Ended by", { "": "Ended by anyone", hub: "Ended by the hub", client: "Ended by the client" }, () => listing.restart());
  const listing: Listing<Close> = new Listing<Close>(
    {
      columns: [
        { title: "Time", cell: ({ closedAt }) => muted(clock(closedAt)) },
        ...ARRIVAL,
        ...nodeColumn(),
        { title: "Ended by", cell: ({ closedBy }) => (closedBy === "hub" ? badge("Hub", "warn") : badge("Client", "quiet")), style: "minor" },
        { title: "Reason", cell: ({ reason }) => reason, style: "wide prose" },
        { title: "Lasted", cell: ({ openedAt, closedAt }) => duration(closedAt - openedAt), style: "number minor" },
      ],
      key: ({ id }) => id,
      async load() {
        const list = await get<List<Close>>("admin/closes");
        return { ...list, items: list.items.filter(({ closedBy }) => !by.value || closedBy === by.value) };
      },
      empty: () => empty("No closes to show", "When a connection ends, its reason appears here."),
    },
    signal,
  );
  return [heading("Recent closes", "Who ended each connection, and why."), card("The latest first", [by], listing.element)];
}

function isAddress(text: string): boolean {
  return /^\d{1,3}(\.\d{1,3}){3}$/.test(text) || (text.includes(":") && URL.canParse(`http://[${text}]`));
}

function subscriptions({ subscriptions, subscriptionCount, queues, queueCount }: Connection): Child {
  const [first] = [...subscriptions, ...queues];
  const others = subscriptionCount + queueCount - 1;
  return first ? el("span.line", name(first), others > 0 && el("span.tag", `+${count(others)}`)) : muted("none");
}
