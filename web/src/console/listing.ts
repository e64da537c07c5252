// A table that keeps itself up to date from one of the API's lists, a page at a time.

import { type List, Refusal, poll } from "./api.js";
import { type Child, button, el, set, update } from "./dom.js";
import { isCluster, nodeName } from "./pulse.js";
import { Notice, name } from "./widgets.js";

export interface Column<T> {
  title: string;
  cell: (item: T) => Child;
  /** Classes: `number` aligns it right, `wide` gives it the spare room, `minor` hides it on a phone. */
  style?: string;
}

export interface Options<T> {
  columns: Column<T>[];
  key: (item: T, index: number) => string;
  load: (after?: string) => Promise<List<T>>;
  empty: () => HTMLElement;
}

const REFRESH_MS = 2000;

export class Listing<T> {
  readonly element: HTMLElement;
  private readonly body = el("tbody");
  private readonly table: HTMLTableElement;
  private readonly notice = new Notice();
  private readonly placeholder = el("div", el("div.empty", el("p", "Loading…")));
  private readonly pager = el("footer.tools");
  private rows = new Map<string, HTMLTableRowElement>();
  /** The `after` of each page up to this one. */
  private trail: string[] = [];
  private next?: string | null;
  private latestRequest = 0;

  constructor(
    private readonly options: Options<T>,
    signal: AbortSignal,
  ) {
    const titles = options.columns.map(({ title, style = "" }) => set(el("th", title), { scope: "col", className: style }));
    this.table = set(el("table", el("thead", el("tr", ...titles)), this.body), { hidden: true });
    this.element = el("div.listing", this.notice.element, el("div.scroll", this.table), this.placeholder, this.pager);
    poll(signal, REFRESH_MS, () => this.refresh());
  }

  /** Goes back to the first page, as after a change of search. */
  restart(): void {
    this.turnTo([]);
  }

  async refresh(): Promise<void> {
    const request = ++this.latestRequest;
    try {
      const list = await this.options.load(this.trail.at(-1));
      if (request === this.latestRequest) this.show(list);
    } catch (error) {
      // A hub that is away has the banner to say so.
      if (request !== this.latestRequest || !(error instanceof Refusal)) return;
      this.notice.show(error.message);
      update(this.placeholder);
    }
  }

  private turnTo(trail: string[]): void {
    this.trail = trail;
    this.table.parentElement?.scrollTo(0, 0);
    void this.refresh();
  }

  private show({ items, unanswered = [], next }: List<T>): void {
    const { columns, key, empty } = this.options;
    const rows = new Map<string, HTMLTableRowElement>();
    items.forEach((item, index) => {
      const row = this.rows.get(key(item, index)) ?? el("tr");
      update(row, ...columns.map(({ cell, style = "" }) => set(el("td", cell(item)), { className: style })));
      rows.set(key(item, index), row);
    });
    // Rows that stay are not moved, or a button in one would lose the focus.
    for (const [key, row] of this.rows) if (!rows.has(key)) row.remove();
    [...rows.values()].forEach((row, index) => {
      if (this.body.rows[index] !== row) this.body.insertBefore(row, this.body.rows[index] ?? null);
    });
    this.rows = rows;
    this.next = next;

    this.table.hidden = items.length === 0;
    update(this.placeholder, items.length === 0 && empty());
    this.notice.show(unanswered.length > 0 ? `This leaves out nodes that did not answer: ${unanswered.map(nodeName).join(", ")}` : "");
    const back = set(button("Previous", () => this.turnTo(this.trail.slice(0, -1))), { disabled: this.trail.length === 0 });
    const on = set(button("Next", () => this.next && this.turnTo([...this.trail, this.next])), { disabled: !next });
    update(this.pager, ...(back.disabled && on.disabled ? [] : [back, on]));
  }
}

/** A column of nodes' names, where there is more than one node. */
export function nodeColumn<T extends { node: string | null }>(): Column<T>[] {
  return isCluster() ? [{ title: "Node", cell: ({ node }) => node && name(nodeName(node)), style: "minor" }] : [];
}
