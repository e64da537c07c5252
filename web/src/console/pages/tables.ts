// Stored tables, and the first rows of each.

import { type List, get } from "../api.js";
import { type Child, el, fill, link, update } from "../dom.js";
import { count } from "../format.js";
import { Listing } from "../listing.js";
import { badge, card, empty, heading, muted, name } from "../widgets.js";
import type { Visit } from "./page.js";

interface Table {
  name: string;
  channel: string;
  key: string[];
  fields: { name: string; type: string }[];
  readOnly: boolean;
  count: number;
}

type Row = Record<string, string | number | boolean | null>;

export function tables({ hub, parameters, signal }: Visit): Child[] {
  const book = `${hub.demoFeed}.table.book.btcusdt`;
  const example = hub.demoFeed ? [" Feeds have live tables too, such as ", link(name(book), "channels", { tail: book }), "."] : [];
  const sample = el("div");
  const listing = new Listing<Table>(
    {
      columns: [
        { title: "Name", cell: (table) => link(name(table.name), "tables", { name: table.name }) },
        { title: "Channel", cell: ({ channel }) => link(name(channel), "channels", { tail: channel }), style: "minor" },
        { title: "Key", cell: ({ key }) => name(key.join(", ")), style: "wide" },
        { title: "Clients may", cell: ({ readOnly }) => badge(readOnly ? "read" : "read and write", "quiet"), style: "minor" },
        { title: "Rows", cell: (table) => count(table.count), style: "number" },
      ],
      key: ({ name }) => name,
      async load() {
        const list = await get<List<Table>>("admin/tables");
        const chosen = list.items.find(({ name }) => name === parameters.get("name")) ?? list.items[0];
        if (chosen && !sample.hasChildNodes()) fill(sample, rowsOf(chosen, signal));
        return list;
      },
      empty: () => empty("No stored tables", "Add one to the configuration under ", el("code", "[[datasets]]"), ".", ...example),
    },
    signal,
  );
  return [heading("Tables", "Rows that the hub stores, and keeps in step on every client."), card("Stored tables", [], listing.element), sample];
}

function rowsOf(table: Table, signal: AbortSignal): HTMLElement {
  const tally = el("span.state");
  const columns = table.fields.map(({ name: field, type }) => ({
    title: field,
    cell: (row: Row): Child => ((row[field] ?? null) === null ? muted("null") : name(String(row[field]))),
    style: type === "integer" || type === "decimal" ? "number" : "",
  }));
  const listing = new Listing<Row>(
    {
      columns: [...columns, { title: "", cell: () => null, style: "wide" }],
      key: (_, index) => String(index),
      async load() {
        const { rows, count: total } = await get<{ rows: Row[]; count: number }>(`admin/tables/${table.name}/rows`);
        update(tally, total > rows.length && `the first ${rows.length} of ${count(total)}`);
        return { items: rows };
      },
      empty: () => empty("No rows", "Write one with ", el("code", `POST /api/datasets/${table.name}/rows`), "."),
    },
    signal,
  );
  return card(`Rows of ${table.name}`, [tally], listing.element);
}
