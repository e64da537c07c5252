// Key sets, issuers and audiences, and grants that use the subject.

import assert from "node:assert/strict";
import { generateKeyPairSync, sign } from "node:crypto";
import { test } from "node:test";

import { hmac, jwt, keyPair, mint, outcome, reload, serveJson } from "./support/access.js";
import { connect } from "./support/clients.js";
import { TOKENS, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { authority } from "./support/tls.js";

const configFor = (issuer, more = "") => `[auth]\njwks_url = "${issuer.url}/keys?made-up-secret"\n${more}\n[auth.authenticated]\npublish = ["a"]`;

async function startIssuer(t, keys, more) {
  const issuer = await serveJson(t, () => ({ keys: issuer.keys }));
  issuer.keys = keys;
  return { issuer, hub: await startHub(t, configFor(issuer, more)) };
}

test("a key set is fetched once, and each key verifies only what it is for", async (t) => {
  const pairs = ["RS256", "ES256", "ES384", "EdDSA"].map((alg) => keyPair(alg, alg));
  const [rsa] = pairs;
  const encrypting = keyPair("encrypting");
  const { issuer, hub } = await startIssuer(t, [
    { kty: "future" },
    { kty: "oct", kid: "shared", k: Buffer.from("published").toString("base64url") },
    { ...encrypting.jwk, use: "enc" },
    { ...rsa.jwk, kid: "pinned", alg: "PS256" },
    ...pairs.map(({ jwk }) => jwk),
  ]);
  for (const pair of pairs) {
    assert.equal(await outcome(hub, pair.token()), "200");
    assert.equal(await outcome(hub, pair.token({}, { kid: undefined })), "200");
  }
  for (const token of [
    jwt("HS256", {}, hmac("published"), { kid: "shared" }),
    jwt("HS256", {}, hmac(rsa.pem), { kid: "RS256" }),
    jwt("none", {}, () => Buffer.alloc(0), { kid: "RS256" }),
    rsa.token({}, { kid: "pinned" }),
    rsa.token({}, { kid: "ES256" }),
    keyPair("ES256").token({}, { jwk: encrypting.jwk, jku: issuer.url }),
  ]) {
    assert.match(await outcome(hub, token), /^401/);
  }
  assert.equal(issuer.questions.length, 1);
  assert.match(await outcome(hub, encrypting.token()), /^401.*no key with the token's `kid`/);
});

test("a key set's numbers may be padded, signed, or in base64's other alphabet", async (t) => {
  const { jwk, token } = keyPair("k", "RS256");
  const modulus = Buffer.from(jwk.n, "base64url");
  const forms = [modulus.toString("base64"), Buffer.concat([Buffer.alloc(1), modulus]).toString("base64url")];
  const { hub } = await startIssuer(t, forms.map((n, index) => ({ ...jwk, n, kid: `${index}` })));
  for (const kid of ["0", "1"]) assert.equal(await outcome(hub, token({}, { kid })), "200");
});

test("every public key in a PEM verifies, and of a chain only the first certificate", async (t) => {
  const { issue } = await authority(t);
  const [leaf, above, ...pairs] = [await issue("leaf"), await issue("above"), keyPair("a"), keyPair("b", "ES384")];
  const pem = [leaf.certificate, above.certificate, ...pairs.map(({ pem }) => pem)].join("");
  const hub = await startHub(t, `[auth]\njwt_public_key = """${pem}"""\nauthenticated.publish = ["a"]`);
  const signedBy = ({ key }) => jwt("ES256", {}, (text) => sign("sha256", text, { key, dsaEncoding: "ieee-p1363" }));
  for (const token of [signedBy(leaf), ...pairs.map((pair) => pair.token())]) assert.equal(await outcome(hub, token), "200");
  assert.match(await outcome(hub, signedBy(above)), /^401/);
});

test("a new kid is fetched at once, made-up ones are rationed, and a withdrawn key ends its connections", async (t) => {
  const [old, fresh] = [keyPair("old"), keyPair("fresh")];
  const { issuer, hub } = await startIssuer(t, [old.jwk]);
  const client = await connect(t, hub, "mqtt", { token: old.token() });
  issuer.keys = [fresh.jwk];
  const started = Date.now();
  const crowd = await Promise.all(Array.from({ length: 20 }, () => outcome(hub, fresh.token())));
  assert.deepEqual(new Set(crowd), new Set(["200"]));
  assert.equal(issuer.questions.length, 2);
  assert.match(await client.ended, /key that signed the token has been withdrawn/);

  for (let kid = 0; kid < 30; kid++) assert.match(await outcome(hub, fresh.token({}, { kid: `${kid}` })), /^401/);
  assert.ok(issuer.questions.length <= 4 + (Date.now() - started) / 10_000, `${issuer.questions.length} fetches`);
});

test("whatever goes wrong with the issuer, the cached keys stay", { concurrency: true }, async (t) => {
  const key = keyPair("k");
  const faults = [
    [/status 500/, (_, response) => void response.writeHead(500).end()],
    [/status 302/, (_, response) => void response.writeHead(302, { location: "/elsewhere" }).end()],
    [/not a key set/, (_, response) => void response.end("<html>")],
    [/no RSA, ECDSA or Ed25519 key/, () => ({ keys: [] })],
    [/more than 64 keys/, () => ({ keys: Array(65).fill(keyPair("other").jwk) })],
    [/larger than 1048576 bytes/, () => ({ keys: [], padding: "x".repeat(1 << 20) })],
    [/timed out/, (_, response) => void response.write("{")],
  ];
  const check = async ([cause, fault]) => {
    const { issuer, hub } = await startIssuer(t, [key.jwk]);
    const client = await connect(t, hub, "sgc", { token: key.token() });
    issuer.answer = fault;
    assert.match(await outcome(hub, key.token({}, { kid: "new" })), /^503.*cannot fetch the issuer's keys/);
    await until(() => cause.test(hub.output()), cause);
    if (!cause.test("timed out")) assert.ok(await reload(hub, configFor(issuer)));
    assert.equal(await outcome(hub, key.token()), "200");
    await client.publish("a", "x");
    assert.ok(!hub.output().includes("made-up-secret"));
  };
  await Promise.all(faults.map(check));
});

test("a hub starts while its issuer is away, and follows the set unasked", async (t) => {
  const [first, second] = [keyPair("k"), keyPair("k")];
  const issuer = await serveJson(t, (_, response) => void response.writeHead(503).end());
  const hub = await startHub(t, configFor(issuer, "jwks_refresh_seconds = 1"));
  assert.match(await outcome(hub, first.token()), /^503/);
  for (const key of [first, second]) {
    issuer.answer = (_, response) => void response.end(`\uFEFF${JSON.stringify({ keys: [key.jwk] })}`);
    await until(async () => (await outcome(hub, key.token())) === "200", "the key");
  }
  assert.match(await outcome(hub, first.token()), /^401.*signature/);
});

test("the issuer and the audience must be there, and be ours", async (t) => {
  const hub = await startHub(t, `${TOKENS}issuer = ["https://a.example", "https://b.example"]\naudience = "hub"`);
  for (const [claims, expected] of [
    [{ iss: "https://b.example", aud: "hub" }, /^200/],
    [{ iss: "https://a.example", aud: ["shop", "hub"] }, /^200/],
    [{ iss: "https://a.example/", aud: "hub" }, /^401.*`iss`/],
    [{ aud: "hub" }, /^401.*`iss`/],
    [{ iss: "https://a.example", aud: ["hubs"] }, /^401.*`aud`/],
    [{ iss: "https://a.example", aud: [] }, /^401.*`aud`/],
    [{ iss: "https://a.example" }, /^401.*`aud`/],
  ]) {
    assert.match(await outcome(hub, mint({ ...claims, publish: ["a"] })), expected, JSON.stringify(claims));
  }
  assert.equal(await outcome(hub, await hub.token({ publish: ["a"] })), "200");
});

test("a subject fills its place in a grant, and cannot widen it", async (t) => {
  const templates = ["users.{sub}.#", "private-user-{sub}", "{sub}.#", "market.{sub}.#"];
  const feed = '[[feeds]]\nname = "market"\nkind = "demo"';
  const hub = await startHub(t, `${TOKENS}[auth.authenticated]\npublish = ${JSON.stringify(templates)}\n${feed}`);
  for (const [sub, allowed, refused] of [
    ["alice", ["users.alice", "users.alice.inbox", "private-user-alice", "alice.a"], ["users.bob", "users.{sub}"]],
    ["bob.inbox", ["users.bob%2Einbox.a"], ["users.bob.inbox", "bob.inbox"]],
    ["bob%2Einbox", ["users.bob%252Einbox"], ["users.bob%2Einbox"]],
    ["*", ["users.%2A"], ["users.bob", "news"]],
    ["#", ["users.%23"], ["users.bob", "users"]],
    ["", [], ["users..a", "private-user-", ".a"]],
    ["private-orders", ["users.private-orders"], ["private-orders"]],
    ["$rpc", [], ["$rpc.pay"]],
    ["market", ["users.market"], ["market.trades.btcusd"]],
    ["account", ["account"], ["market.account.orders"]],
  ]) {
    for (const channel of allowed) assert.equal(await outcome(hub, mint({ sub }), channel), "200", `${sub} on ${channel}`);
    for (const channel of refused) assert.match(await outcome(hub, mint({ sub }), channel), /^403/, `${sub} on ${channel}`);
  }
  assert.equal(await outcome(hub, mint({ sub: "eve", publish: ["mail.{sub}"] }), "mail.eve"), "200");
});

test("a mistake under [auth] is named with its key, and quotes no URL", async (t) => {
  const pem = (...kind) => JSON.stringify(generateKeyPairSync(...kind).publicKey.export({ type: "spki", format: "pem" }));
  for (const [text, cause] of [
    [`jwt_public_key = ${pem("rsa", { modulusLength: 1024 })}`, /auth\.jwt_public_key: an RSA key must have 2,048/],
    [`jwt_public_key = ${pem("ec", { namedCurve: "P-521" })}`, /auth\.jwt_public_key: the key's curve must be/],
    [`jwt_public_key = ${pem("ec", { namedCurve: "secp256k1" })}`, /auth\.jwt_public_key: the key's curve must be/],
    [`jwt_secret = ${pem("ed25519")}`, /line 2: auth\.jwt_secret: this is PEM/],
    ['jwks_url = "ftp://me:hunter2@127.0.0.1"', /line 2: auth\.jwks_url: not an http/],
    ['issuer = "a"', /auth\.issuer: it needs jwt_secret/],
    ['jwt_secret = "s"\naudience = []', /line 3: auth\.audience: it is empty/],
    ['jwt_secret = "s"\naudience = 7', /auth\.audience: expected a string or a list/],
    ['anonymous.subscribe = ["users.{sub}"]', /auth\.anonymous: .*\[auth\.authenticated\]/],
    ["hook = {}", /auth\.hook: it needs connect_url/],
  ]) {
    await assert.rejects(startHub(t, `[auth]\n${text}`), ({ message }) => (assert.match(message, cause), !message.includes("hunter2")));
  }
});
