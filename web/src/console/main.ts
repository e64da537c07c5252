// The console's frame: signing in, moving between pages, the theme, and whether the hub is there.

import { type Hub, Refusal, get, poll, token } from "./api.js";
import { byId, el, fill, form, input, set, submitButton, update } from "./dom.js";
import { channels } from "./pages/channels.js";
import { closes, connections } from "./pages/connections.js";
import { links } from "./pages/links.js";
import { nodes } from "./pages/nodes.js";
import { overview } from "./pages/overview.js";
import type { Page } from "./pages/page.js";
import { start } from "./pages/start.js";
import { tables } from "./pages/tables.js";
import { takeSample } from "./pulse.js";
import { badge, empty } from "./widgets.js";

const PAGES = new Map<string, Page>(Object.entries({ start, overview, channels, connections, closes, links, tables, nodes }));
const THEME_KEY = "wirehub.theme";
const BEAT_MS = 1000;

const main = byId("main");
let session = new AbortController();
let page = new AbortController();
/** Known once the hub has let this tab in. */
let hub: Hub | undefined;

function begin(): void {
  end();
  session = new AbortController();
  poll(session.signal, BEAT_MS, beat);
}

function end(): void {
  session.abort();
  page.abort();
  hub = undefined;
}

async function beat(): Promise<void> {
  const { signal } = session;
  try {
    const [entered] = await Promise.all([hub ? undefined : get<Hub>("admin/hub"), takeSample()]);
    if (signal.aborted) return;
    showState("live");
    if (entered) {
      hub = entered;
      fill(byId("version"), hub.version);
      showPage();
      if (token.get()) focusHeading();
    }
  } catch (error) {
    if (signal.aborted) return;
    if (error instanceof Refusal && [401, 403].includes(error.status)) return askForToken(token.get() ? error.message : "");
    showState("away");
    if (!hub) update(main, empty("The hub does not answer", "This page opens as soon as it does."));
  }
}

function showState(state: "live" | "away" | "locked"): void {
  document.body.dataset.state = state;
  update(byId("state"), state === "live" ? badge("Connected", "good") : badge("Disconnected", "bad"));
  byId("away").hidden = state !== "away" || !hub;
  byId("sign-out").hidden = !token.get();
}

function showPage(): void {
  if (!hub) return;
  const [, asked = "", query] = /^#([^?]*)\??(.*)/.exec(location.hash) ?? [];
  const name = PAGES.has(asked) ? asked : hub.demoFeed ? "start" : "overview";
  page.abort();
  page = new AbortController();
  fill(main, ...(PAGES.get(name)?.({ hub, parameters: new URLSearchParams(query), signal: page.signal }) ?? []));
  for (const item of document.querySelectorAll<HTMLAnchorElement>("nav a")) {
    item.ariaCurrent = item.hash === `#${name}` ? "page" : null;
    if (!item.ariaCurrent) continue;
    document.title = `${item.textContent.trim()} · wirehub`;
    // On a phone, the pages are in a row that scrolls.
    item.parentElement?.scrollTo(item.offsetLeft - (innerWidth - item.offsetWidth) / 2, 0);
  }
}

function askForToken(problem: string): void {
  end();
  token.forget();
  showState("locked");
  const field = input("Admin token", { type: "password", required: true, pattern: "\\s*[!-~]+\\s*", title: "A JWT", className: "code" });
  const submit = (): void => {
    token.set(field.value.trim());
    begin();
  };
  const command = "wirehub token --config wirehub.toml \\\n  --sub me --admin \\\n  --subscribe '#' --publish '#'";
  const prompt = form(
    "card.stack.sign-in",
    submit,
    el("h1", "Sign in"),
    el("p.muted", "The console needs a token with the claim ", el("code", "admin: true"), ". It is kept until this tab closes."),
    field,
    problem && set(el("p.problem", problem), { role: "alert" }),
    submitButton("Open the console"),
    el("p.muted", "To make one:"),
    el("pre.snippet", command),
  );
  fill(main, prompt);
  field.focus();
}

function switchTheme(): void {
  const root = document.documentElement;
  const isDark = (root.dataset.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light")) === "dark";
  root.dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem(THEME_KEY, root.dataset.theme);
}

function focusHeading(): void {
  main.querySelector("h1")?.focus({ preventScroll: true });
}

const theme = localStorage.getItem(THEME_KEY);
if (theme) document.documentElement.dataset.theme = theme;
byId("theme").onclick = switchTheme;
byId("skip").onclick = focusHeading;
byId("sign-out").onclick = () => askForToken("");
addEventListener("hashchange", () => {
  showPage();
  scrollTo(0, 0);
  focusHeading();
});
begin();
