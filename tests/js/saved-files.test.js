// Files as people save them give the result of a clean one, or a message that names the cause.

import assert from "node:assert/strict";
import { execFile, execFileSync } from "node:child_process";
import { createPublicKey } from "node:crypto";
import { existsSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { test } from "node:test";
import { connect as connectTls } from "node:tls";
import { promisify } from "node:util";
import { gzipSync } from "node:zlib";

import { hmac, jwt, keyPair, outcome, reload } from "./support/access.js";
import { connect } from "./support/clients.js";
import { lastingFolder } from "./support/history.js";
import { BINARY, OPEN, ROOT, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { tcpPort } from "./support/mqtt.js";
import { OPEN_QUOTES } from "./support/sgc.js";
import { authority } from "./support/tls.js";

const BOM = "\uFEFF";
const crlf = (text) => text.replaceAll("\n", "\r\n");
const utf16 = (text) => Buffer.from(text, "utf16le");
const SAVED = {
  "with a BOM": (text) => BOM + text,
  "with CRLF": crlf,
  "with CR": (text) => text.replaceAll("\n", "\r"),
  "as UTF-16 LE": (text) => utf16(BOM + crlf(text)),
  "as UTF-16 BE": (text) => utf16(BOM + text).swap16(),
  "with no last line break": (text) => text.trimEnd(),
};

/** What `wirehub check` says of a configuration and the `files` beside it, from another folder. */
async function check(t, config, files = {}, env = {}) {
  const { folder } = await lastingFolder(t);
  for (const [name, content] of Object.entries({ "hub.toml": config, ...files })) await writeFile(join(folder, name), content);
  const run = promisify(execFile)(BINARY, ["check", "--config", join(folder, "hub.toml")], { env: { ...process.env, ...env } });
  return run.then(() => "good", ({ stderr }) => stderr);
}

test("a configuration and the key beside it mean the same however they were saved", async (t) => {
  const key = keyPair("k", "RS256");
  const hub = await startHub(t);
  const config = '[auth]\njwt_public_key = "key.pem"\njwt_secret = """\nsé\ncret\n"""\n[auth.authenticated]\npublish = ["a"]\n';
  for (const [how, save] of Object.entries(SAVED)) {
    await writeFile(join(hub.folder, "key.pem"), save(key.pem));
    assert.ok(await reload(hub, save(config)), how);
    for (const token of [key.token(), jwt("HS256", {}, hmac("sé\ncret"))]) assert.equal(await outcome(hub, token), "200", how);
  }
});

test("a variable loses what its file put around it, localhost is an address, and ~ is home", async (t) => {
  const [key, { folder }] = [keyPair("k"), await lastingFolder(t)];
  const env = {
    HOME: folder,
    SECRET: `${BOM}secret\r\n`,
    KEY: key.pem.replaceAll("\n", "\\n"),
    PORT: "0\r",
    WIREHUB_AUTH__AUTHENTICATED__PUBLISH: '["a"]\r',
    WIREHUB_AUTH__ISSUER: "us\r\n",
  };
  const config = '[server]\ndata_dir = "~/kept"\n[auth]\njwt_secret = "${SECRET}"\njwt_public_key = "${KEY}"\n[mqtt]\ntcp_listen = "localhost:${PORT}"';
  const hub = await startHub(t, config, { env });
  for (const token of [key.token({ iss: "us" }), jwt("HS256", { iss: "us" }, hmac("secret"))]) assert.equal(await outcome(hub, token), "200");
  assert.ok(await tcpPort(hub, "mqtt"));
  assert.ok(existsSync(join(folder, "kept")));
});

test("a chain that was joined from marked files is served whole", async (t) => {
  const { ca, files, toml, issue } = await authority(t);
  const { certificate, key } = await issue("joined");
  await writeFile(files.certificate, crlf(BOM + certificate + BOM + ca));
  await writeFile(files.key, SAVED["as UTF-16 LE"](key));
  const hub = await startHub(t, `${OPEN}${toml}listeners = ["mqtt"]\n[mqtt]\ntcp_listen = "127.0.0.1:0"`);
  const [, port] = await until(() => hub.output().match(/mqtt is listening on \w+:\/\/127\.0\.0\.1:(\d+)\s/), "the port");
  // With nobody trusted, the issuer can only have come from the hub.
  const socket = connectTls({ port: Number(port), host: "127.0.0.1", ca: [], rejectUnauthorized: false });
  t.after(() => socket.destroy());
  await new Promise((resolve, reject) => socket.on("secureConnect", resolve).on("error", reject));
  assert.equal(socket.getPeerCertificate(true).issuerCertificate?.subject.CN, "ca");
});

test("NATS credentials, a password and a request's body are read however they were saved", async (t) => {
  const seed = "SUAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAEQ"; // Of zero bytes.
  const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n`;
  const credentials = block("NATS USER JWT", "made.up.token") + block("USER NKEY SEED", seed);
  for (const [how, save] of Object.entries(SAVED)) {
    const config = '[cluster]\nnats_url = "nats://localhost:1"\ncredentials_file = "nats.creds"';
    assert.equal(await check(t, config, { "nats.creds": save(credentials) }), "good", how);
  }

  const hash = execFileSync(BINARY, ["hash-password"], { input: SAVED["as UTF-16 LE"]("sé\n") }).toString().trim();
  const hub = await startHub(t, `${OPEN_QUOTES}[[auth.users]]\nname = "user"\npassword_hash = "${hash}"`);
  await connect(t, hub, "mqtt", { token: "sé" });
  for (const [path, body] of [["publish", '{"channel":"a","data":1}'], ["call", '{"method":"hub.Echo"}'], ["datasets/quotes/rows", '[{"id":1}]']]) {
    assert.equal((await fetch(`${hub.http}/api/${path}`, { method: "POST", body: `${BOM}${body}\r\n` })).status, 200, path);
  }
});

test("a capture replays the same however it was saved", async (t) => {
  const [text, { folder }] = [await readFile(join(ROOT, "config/made-up-capture.jsonl"), "utf8"), await lastingFolder(t)];
  const joined = (lines) => gzipSync(lines.replace(/^/gm, BOM));
  const ways = [SAVED["with a BOM"], SAVED["with CRLF"], SAVED["with no last line break"], joined];
  let config = OPEN;
  for (const [index, save] of ways.entries()) {
    await writeFile(join(folder, `${index}`), save(text));
    config += `[[feeds]]\nname = "f${index}"\nkind = "binance-spot"\nreplay = '${join(folder, `${index}`)}'\nspeed = 0\n`;
  }
  const client = await connect(t, await startHub(t, config), "sgc");
  for (const index of ways.keys()) {
    await client.subscribe(`f${index}.trades.madeupusdt`);
    assert.deepEqual((await client.messages.take(4)).map(({ data }) => data.price), ["10.01", "10.02", "10.00", "9.99"]);
  }
});

test("what cannot be read is refused with its cause", async (t) => {
  const { pem } = keyPair("k");
  const [withKey, withCapture] = ['[auth]\njwt_public_key = "file"', '[[feeds]]\nname = "f"\nkind = "binance-spot"\nreplay = "file"'];
  for (const [config, file, cause, env] of [
    [Buffer.from('[auth]\njwt_secret = "sé"', "latin1"), "", /line 2 is not UTF-8/],
    [utf16("[auth]"), "", /NUL bytes, as UTF-16 does/],
    [Buffer.from([0xff, 0xfe, 0, 0, 0x23, 0, 0, 0]), "", /UTF-32/],
    ["[auth]\njwt_secret = “hunter2”", "", /line 2.*typographic quote, U\+201C/],
    ['[auth]\njwt_secret\u00A0= "hunter2"', "", /line 2.*unusual space, U\+00A0/],
    ['[auth]\njwt_secret = "${S}"', "", /auth\.jwt_secret: the secret is not UTF-8/, { S: "\uFFFD\uFFFDhunter2" }],
    [withKey, createPublicKey(pem).export({ type: "spki", format: "der" }), /auth\.jwt_public_key.*DER.*convert it to PEM/],
    [withCapture, SAVED["as UTF-16 LE"]('{"t":1,"open":"/"}\n'), /UTF-16: save it as UTF-8/],
  ]) {
    const said = await check(t, config, { file }, env);
    assert.match(said, cause);
    assert.ok(!said.includes("hunter2"));
  }
});
