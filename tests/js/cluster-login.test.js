// Credentials and TLS to a real NATS.

import assert from "node:assert/strict";
import { createPrivateKey, createPublicKey, randomBytes, sign } from "node:crypto";
import { writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { test } from "node:test";

import { connect } from "./support/clients.js";
import { startNats, untilReady } from "./support/cluster.js";
import { OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { authority } from "./support/tls.js";

const PASSWORD = "made-up/p@ssword";

/** Two hubs with the settings `cluster` pass a message. */
async function crosses(t, cluster) {
  const hubs = await Promise.all([0, 1].map(() => startHub(t, `${OPEN}\n[cluster]\n${cluster}`)));
  await Promise.all(hubs.map((hub) => untilReady(hub)));
  const client = await connect(t, hubs[1], "sgc");
  await client.subscribe("news");
  await hubs[0].publish("news", "hello");
  assert.equal((await client.messages.next()).data, "hello");
  return hubs[0];
}

async function refusal(t, cluster, cause) {
  const hub = await startHub(t, `${OPEN}\n[cluster]\n${cluster}`);
  await until(async () => cause.test(await (await fetch(`${hub.http}/readyz`)).text()), `/readyz to say ${cause}`);
  return hub;
}

/** NATS's spelling of a key: base32 of a prefix, the bytes and a CRC-16. */
function spell(prefix, key) {
  const bytes = [...prefix, ...key];
  let crc = 0;
  for (const byte of bytes) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  const bits = [...bytes, crc & 0xff, crc >> 8].map((byte) => byte.toString(2).padStart(8, "0")).join("");
  return bits.replace(/.{1,5}/g, (five) => "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[parseInt(five.padEnd(5, "0"), 2)]);
}

/** An nkey of the operator (`O`), an account (`A`) or a user (`U`), which can sign a JWT. */
function nkey(role) {
  const [seed, code] = [randomBytes(32), (role.charCodeAt(0) - 65) << 3];
  const der = Buffer.concat([Buffer.from("302e020100300506032b657004220420", "hex"), seed]);
  const key = createPrivateKey({ key: der, format: "der", type: "pkcs8" });
  const id = spell([code], createPublicKey(key).export({ format: "der", type: "spki" }).subarray(-32));
  const issue = (sub, nats) => {
    const parts = [{ typ: "JWT", alg: "ed25519-nkey" }, { iss: id, sub, iat: 1, nats: { version: 2, ...nats } }];
    const text = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    return `${text}.${sign(null, Buffer.from(text), key).toString("base64url")}`;
  };
  return { id, issue, seed: spell([(18 << 3) | (code >> 5), (code & 31) << 3], seed) };
}

test("a password, in its keys or in the URL; a wrong one is named in /readyz and logged nowhere", async (t) => {
  const [{ port }] = await startNats(t, { config: `authorization { user: hub, password: "${PASSWORD}" }` });
  const url = (password) => `nats_url = "nats://hub:${encodeURIComponent(password)}@127.0.0.1:${port}"`;
  const hubs = [
    await crosses(t, `nats_url = "nats://127.0.0.1:${port}"\nuser = "hub"\npassword = "${PASSWORD}\\n"`),
    await crosses(t, url(PASSWORD)),
    await refusal(t, url(`${PASSWORD}-not`), /authorization/i),
  ];
  for (const hub of hubs) assert.doesNotMatch(hub.output(), /made-up/);
});

test("a token, and an nkey", async (t) => {
  const [{ port: byToken }] = await startNats(t, { config: `authorization { token: "${PASSWORD}" }` });
  await crosses(t, `nats_url = "nats://127.0.0.1:${byToken}"\ntoken = "${PASSWORD}"`);
  const user = nkey("U");
  const [{ port }] = await startNats(t, { config: `authorization { users: [{ nkey: ${user.id} }] }` });
  await crosses(t, `nats_url = ["nats://127.0.0.1:${port}"]\nnkey_seed = "${user.seed}"`);
});

test("a credentials file as Windows saves it, over TLS with a client certificate", async (t) => {
  const [operator, system, account, user] = [..."OAAU"].map(nkey);
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const limits = { ...unlimited, conn: -1, mem_storage: -1, disk_storage: -1, streams: -1, consumer: -1 };
  const { caFile, files } = await authority(t);
  const config = `
    operator: "${operator.issue(operator.id, { type: "operator" })}"
    system_account: ${system.id}
    resolver: MEMORY
    resolver_preload {
      ${system.id}: "${operator.issue(system.id, { type: "account" })}"
      ${account.id}: "${operator.issue(account.id, { type: "account", limits })}"
    }
    tls { cert_file: "${files.certificate}", key_file: "${files.key}", ca_file: "${caFile}", verify: true }`;
  const [{ port }] = await startNats(t, { config });
  const block = (name, text) => `-----BEGIN ${name}-----\r\n${text}\r\n------END ${name}------\r\n`;
  const file = join(dirname(caFile), "hub.creds");
  const jwt = account.issue(user.id, { type: "user", ...unlimited });
  await writeFile(file, `\ufeff${block("NATS USER JWT", jwt)}\r\n${block("USER NKEY SEED", user.seed)}`);

  const login = `nats_url = "tls://127.0.0.1:${port}"\ncredentials_file = '${file}'`;
  const identity = `tls_certificate_file = '${files.certificate}'\ntls_key_file = '${files.key}'`;
  await crosses(t, `${login}\n${identity}\ntls_ca_file = '${caFile}'`);
  await refusal(t, `${login}\n${identity}`, /certificate/i);
});

test("a NATS without JetStream is named in /readyz", async (t) => {
  const [{ port }] = await startNats(t, { config: "jetstream: false" });
  await refusal(t, `nats_url = "nats://127.0.0.1:${port}"`, /JetStream/);
});
