// A page in Chromium, served from an origin of its own.

import { once } from "node:events";
import { existsSync } from "node:fs";
import { createServer } from "node:http";
import { delimiter, join } from "node:path";

import { chromium } from "playwright-core";

function findChromium() {
  const folders = process.env.PATH.split(delimiter);
  const candidates = ["chromium", "chromium-browser", "google-chrome"].flatMap((name) =>
    folders.map((folder) => join(folder, name)),
  );
  const found = process.env.CHROMIUM ?? candidates.find(existsSync);
  if (!found) throw new Error("Chromium is not on PATH: install it, or name it in the variable CHROMIUM");
  return found;
}

/**
 * Serves an empty page on a free loopback port. `handle(request, response)` answers its other paths.
 * Resolves to its origin, which a hub's `allowed_origins` may need before a browser opens it.
 */
export async function servePage(t, handle = (_request, response) => response.writeHead(404).end()) {
  const server = createServer((request, response) => {
    if (request.url !== "/") return handle(request, response);
    response.writeHead(200, { "content-type": "text/html" }).end("<!doctype html><title>test</title>");
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Resolves to Playwright's browser, started with the further command-line `flags`. */
export async function launchChromium(t, flags = []) {
  const args = ["--disable-gpu", "--disable-quic", ...flags];
  const browser = await chromium.launch({ executablePath: findChromium(), args });
  t.after(() => browser.close());
  return browser;
}

/** Opens `url`, and loads the script files `scripts` into it. Resolves to Playwright's page. */
export async function openPage(t, url, scripts = []) {
  const browser = await launchChromium(t);
  const page = await browser.newPage();
  page.setDefaultTimeout(60_000);
  await page.goto(url);
  for (const path of scripts) await page.addScriptTag({ path });
  return page;
}
