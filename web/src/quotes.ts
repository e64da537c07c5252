// A grid over the table `quotes` of config/datasets.toml. It shows only what the hub has sent.

import { connect, type Row, type Write } from "./wirehub.js";

const SAMPLES = { "Acme Anvils": "128.40", "Borealis Power": "54.15", "Cobalt Freight": "212.90", "Dune Water": "17.62", "Ember Foods": "76.05" };
const TICK_MS = 400;

const token = new URLSearchParams(location.hash.slice(1)).get("token") ?? undefined;
const quotes = connect(undefined, { token }).table("quotes");
const lines = new Map<string, HTMLTableRowElement>();
const body = find<HTMLTableSectionElement>("tbody");

quotes.onState = (state, reason) => {
  const status = find("#status");
  status.dataset.state = state;
  status.textContent = { open: "Live", connecting: "Reconnecting…", closed: "Closed" }[state];
  find("#error").textContent = reason;
};

quotes.onChange = (change) => {
  const keys = change.type === "snapshot" ? [...lines.keys(), ...quotes.rows.keys()] : [quotes.keyOf(change.row)];
  for (const key of keys) draw(key);
  if (change.type === "upsert" && change.old) showMove(change.row, change.old);
  find("#empty").hidden = lines.size > 0;
};

find<HTMLFormElement>("form").onsubmit = (event) => {
  event.preventDefault();
  const form = find<HTMLFormElement>("form");
  const row = { id: nextId(), name: field(form, "name").value, price: field(form, "price").value };
  void save([{ upsert: row }]).then((isSaved) => isSaved && form.reset());
};

find("#samples").onclick = () => {
  void save(Object.entries(SAMPLES).map(([name, price], index) => ({ upsert: { id: nextId() + index, name, price } })));
};

setInterval(() => {
  const row = [...quotes.rows.values()][Math.floor(Math.random() * quotes.rows.size)];
  if (!row || quotes.state !== "open" || !find<HTMLInputElement>("#simulate").checked) return;
  const price = (Number(row.price) * (1 + (Math.random() - 0.5) / 50)).toFixed(2);
  quotes.upsert({ id: row.id ?? null, price }).catch(showError);
}, TICK_MS);

/** Brings one line into step with the table. */
function draw(key: string): void {
  const row = quotes.rows.get(key);
  if (!row) {
    lines.get(key)?.remove();
    lines.delete(key);
    return;
  }
  const line = lines.get(key) ?? addLine(key, row.id ?? null);
  for (const input of line.querySelectorAll("input")) {
    // What someone is typing stays until they save or leave it.
    const isBeingEdited = input === document.activeElement && input.value !== input.defaultValue;
    input.defaultValue = String(row[input.name] ?? "");
    if (!isBeingEdited) input.value = input.defaultValue;
  }
}

function addLine(key: string, id: Row[string]): HTMLTableRowElement {
  const line = find<HTMLTableRowElement>("tr", document.importNode(find<HTMLTemplateElement>("template").content, true));
  line.dataset.id = find(".id", line).textContent = String(id);
  for (const input of line.querySelectorAll("input")) {
    input.onchange = () => {
      const saved = save([{ upsert: { id, [input.name]: input.value } }]);
      input.blur();
      void saved.then((isSaved) => isSaved || draw(key));
    };
  }
  find("button", line).onclick = () => void save([{ delete: { id } }]);
  // From the end, since a snapshot comes in order.
  let above = body.lastElementChild;
  while (above && Number(above.getAttribute("data-id")) > Number(id)) above = above.previousElementSibling;
  body.insertBefore(line, above ? above.nextSibling : body.firstChild);
  lines.set(key, line);
  return line;
}

function showMove(row: Row, old: Row): void {
  const percent = (Number(row.price) / Number(old.price) - 1) * 100;
  const line = lines.get(quotes.keyOf(row));
  if (!line || !percent || !Number.isFinite(percent)) return;
  const move = find(".move", line);
  move.dataset.direction = percent > 0 ? "up" : "down";
  move.textContent = `${percent > 0 ? "▲" : "▼"} ${Math.abs(percent).toFixed(2)}%`;
  if (matchMedia("(prefers-reduced-motion)").matches) return;
  line.animate({ backgroundColor: [`var(--${move.dataset.direction}-wash)`, "transparent"] }, 900);
}

/** Resolves to whether the hub accepted `writes`. */
async function save(writes: Write[]): Promise<boolean> {
  try {
    await quotes.write(writes);
    find("#error").textContent = "";
    return true;
  } catch (error) {
    showError(error);
    return false;
  }
}

function showError(error: unknown): void {
  find("#error").textContent = `Not saved: ${error instanceof Error ? error.message : String(error)}`;
}

function nextId(): number {
  return [...quotes.rows.values()].reduce((last, row) => Math.max(last, Number(row.id)), 0) + 1;
}

function field(parent: ParentNode, name: string): HTMLInputElement {
  return find<HTMLInputElement>(`[name=${name}]`, parent);
}

function find<Found extends HTMLElement = HTMLElement>(selector: string, parent: ParentNode = document): Found {
  const found = parent.querySelector<Found>(selector);
  if (!found) throw new Error(`the page has no ${selector}`);
  return found;
}
