// What each release has accepted must stay valid: see "Baselines" in CONTRIBUTING.md.

import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";

import { BASELINES, wirehub } from "./support/baseline.js";
import { scratchFolder } from "./support/load.js";
import { authority } from "./support/tls.js";

const FILE = join(BASELINES, "every-key.toml");
const TEXT = readFileSync(FILE, "utf8");

/** Each table's header, its text, and where its keys start. The first is the file's top level. */
const TABLES = [...TEXT.matchAll(/(?:^\[+([\w.]+)\]+\n|^(?=# Every key))((?:(?!\[).*\n)*)/gm)].map((match) => ({
  path: match[1] ?? "",
  body: match[2],
  start: match.index + match[0].length - match[2].length,
}));

const kindOf = ({ body }) => body.match(/^kind = "(.*)"/m)?.[1];

function keysOf({ path, body }) {
  const prefix = path && `${path}.`;
  const children = TABLES.filter((table) => table.path.startsWith(prefix)).map((table) => table.path.slice(prefix.length).split(".")[0]);
  return [...[...body.matchAll(/^(\w+) =/gm)].map((match) => match[1]), ...children];
}

test("the configuration with every key", async (t) => {
  const { caFile, files } = await authority(t);
  const PUBLIC_KEY = createPublicKey(readFileSync(files.key)).export({ type: "spki", format: "pem" });
  const env = { AUTHORITY_FILE: caFile, CERTIFICATE_FILE: files.certificate, KEY_FILE: files.key, PUBLIC_KEY };
  const spoiled = join(await scratchFolder(t), "spoiled.toml");

  /** The names that the hub offers in place of the wrong one in `text`. */
  async function offered(text) {
    await writeFile(spoiled, text.replace(/^(credentials_file|replay) = "/gm, `$&${BASELINES}/`));
    const { stderr } = await wirehub(["check", "--config", spoiled], env).catch((error) => error);
    const list = stderr.match(/(?:`wrong`, expected(?: one of)?|has the kinds) (.*)/)?.[1];
    assert.ok(list, `no list of names in: ${stderr}`);
    return list.match(/[\w-]+/g).filter((word) => word !== "or");
  }

  await t.test("is valid", async () => {
    assert.equal((await wirehub(["check", "--config", FILE], env)).stdout, `${FILE} is valid\n`);
  });

  await t.test("lacks no key that the hub knows", async () => {
    const sort = (table) => (table.path === "bridges" ? `bridges of kind ${kindOf(table)}` : table.path);
    // Tables that take the same keys, as [breaker] and [[breaker.keys]] do, need them only once between them.
    const unused = new Map();
    for (const table of TABLES.filter((table, index) => TABLES.findIndex((other) => sort(other) === sort(table)) === index)) {
      const known = await offered(`${TEXT.slice(0, table.start)}wrong = 1\n${TEXT.slice(table.start)}`);
      const used = TABLES.filter((other) => sort(other) === sort(table)).flatMap(keysOf);
      const left = unused.get(known.join())?.keys ?? known;
      unused.set(known.join(), { table: sort(table), keys: left.filter((key) => !used.includes(key)) });
    }
    assert.deepEqual([...unused.values()].filter(({ keys }) => keys.length > 0), []);
  });

  for (const path of ["feeds", "bridges"]) {
    await t.test(`lacks no kind of ${path}`, async () => {
      const known = await offered(`${TEXT}\n[[${path}]]\nname = "another"\nkind = "wrong"\n`);
      assert.deepEqual(new Set(TABLES.filter((table) => table.path === path).map(kindOf)), new Set(known));
    });
  }
});
