// The manual must not point at what is gone.

import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";

import { ROOT } from "./support/hub.js";

const PAGES = ["README.md", "CONTRIBUTING.md", ...readdirSync(join(ROOT, "docs")).map((name) => `docs/${name}`)].filter((name) =>
  name.endsWith(".md"),
);

const prose = (page) => readFileSync(join(ROOT, page), "utf8").replace(/^```[^]*?^```/gm, "");
const found = (page, pattern) => [...prose(page).matchAll(pattern)].map((match) => match[1]);

/** As GitHub makes them. */
const anchors = (page) => found(page, /^#+ (.*)/gm).map((heading) => heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-"));

function leadsSomewhere(page, link) {
  const [file, anchor] = link.split("#");
  const target = file ? join(dirname(page), file) : page;
  return existsSync(join(ROOT, target)) && (!anchor || anchors(target).includes(anchor));
}

const faults = (pattern, isGood) =>
  PAGES.flatMap((page) => found(page, pattern).flatMap((text) => (isGood(page, text) ? [] : `${page}: ${text}`)));

test("each link in the manual leads to a file, and to a heading in it", () => {
  assert.deepEqual(faults(/\]\((?!https?:)([^)]+)\)/g, leadsSomewhere), []);
});

test("each file of the repository that the manual names exists", () => {
  const paths = /`((?:config|deploy|docs|loadtest|protocols|scripts|src|tests|web)\/[a-z\d_./-]*)`/g;
  assert.deepEqual(faults(paths, (_page, path) => existsSync(join(ROOT, path))), []);
});
