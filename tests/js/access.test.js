// Tokens, grants and origins, through every way in.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { generateKeyPairSync, sign } from "node:crypto";
import { test } from "node:test";

import mqtt from "mqtt";

import { WITH_TOKENS, hmac, jwt, mint } from "./support/access.js";
import { connect } from "./support/clients.js";
import { BINARY, OPEN, TOKENS, startHub } from "./support/hub.js";
import { openSocket } from "./support/socket.js";

for (const protocol of WITH_TOKENS) {
  test(`${protocol}: a token opens what it grants and no more`, async (t) => {
    const hub = await startHub(t, TOKENS);
    await assert.rejects(connect(t, hub, protocol));
    const token = await hub.token({ subscribe: ["prices.*", "private-mine"], publish: ["prices.btc"] });
    const client = await connect(t, hub, protocol, { token });
    await client.subscribe("#");

    const all = await hub.token({ publish: ["#", "private-mine", "private-theirs"] });
    for (const channel of ["news", "private-theirs", "private-mine", "prices.btc.usd"]) {
      assert.equal((await hub.publish(channel, "x", { token: all })).status, 200);
    }
    await client.publish("prices.btc", "x");
    const heard = await client.messages.take(2);
    assert.deepEqual(heard.map(({ channel }) => channel), ["private-mine", "prices.btc"]);

    await assert.rejects((await connect(t, hub, protocol, { token })).subscribe("news"), /not (allowed|authorized)/i);
    await assert.rejects(client.publish("prices.eth", "x"), /not (allowed|authorized)/i);
  });
}

test("wrong credentials are refused, even where none are needed", async (t) => {
  const hub = await startHub(t);
  const forged = jwt("HS256", { publish: ["#"] }, hmac("another secret"));
  for (const protocol of WITH_TOKENS) await assert.rejects(connect(t, hub, protocol, { token: forged }));
  await assert.rejects(openSocket(t, `${hub.ws}/mqtt?access_token=${forged}`), /401/);
  assert.equal((await hub.publish("a", "x", { token: forged })).status, 401);
  assert.ok(!hub.output().includes(forged));
});

test("a connection is closed with a reason when its token expires", async (t) => {
  const hub = await startHub(t, TOKENS);
  const token = await hub.token({ ttl: 4 });
  const clients = await Promise.all(WITH_TOKENS.map((protocol) => connect(t, hub, protocol, { token })));
  for (const { ended } of clients) assert.match(await ended, /token has expired/);
  assert.match((await (await hub.publish("a", "x", { token })).json()).error.message, /expired/);
});

test("a faulty token is refused with its fault", async (t) => {
  const hub = await startHub(t, '[auth]\njwt_secret = "secret"');
  for (const [token, fault] of [
    [jwt("HS256", { exp: undefined }, hmac("secret")), /no `exp`/],
    [jwt("HS256", { nbf: Math.round(Date.now() / 1000) + 300 }, hmac("secret")), /not valid yet/],
    [jwt("HS256", { publish: ["#.a"] }, hmac("secret")), /`publish` claim has a bad pattern/],
    [jwt("HS256", { publish: "#" }, hmac("secret")), /`publish` claim is malformed/],
    [jwt("HS256", { sub: 7 }, hmac("secret")), /`sub` claim is malformed/],
    [jwt("HS256", { nbf: "soon" }, hmac("secret")), /`nbf` claim is malformed/],
    [jwt("HS256", {}, hmac("secret"), { crit: ["x"], x: 1 }), /`crit` header/],
    [jwt("ES512", {}, hmac("secret")), /cannot verify the algorithm "ES512"/],
    [jwt("none", {}, () => Buffer.alloc(0)), /not a signed JWT/],
  ]) {
    const response = await hub.publish("a", "x", { token });
    assert.equal(response.status, 401);
    assert.match((await response.json()).error.message, fault);
  }
});

test("a claim that is null is absent, and tokens without a subject do not share one's limits", async (t) => {
  const hub = await startHub(t, `${TOKENS}[limits]\nconnections_per_subject = 1`);
  const token = mint({ sub: null, nbf: null, subscribe: null, admin: null, publish: ["a"] });
  for (const protocol of ["mqtt", "sgc"]) await (await connect(t, hub, protocol, { token })).publish("a", "x");
});

for (const [alg, type, options, digest] of [
  ["RS256", "rsa", { modulusLength: 2048 }, "sha256"],
  ["ES256", "ec", { namedCurve: "P-256" }, "sha256"],
  ["EdDSA", "ed25519", {}, null],
]) {
  test(`a public key verifies ${alg} tokens, and cannot be used as a secret`, async (t) => {
    const { publicKey, privateKey } = generateKeyPairSync(type, options);
    const pem = publicKey.export({ type: "spki", format: "pem" });
    const hub = await startHub(t, `[auth]\njwt_public_key = """${pem}"""`);
    const signer = (text) => sign(digest, text, { key: privateKey, dsaEncoding: "ieee-p1363" });
    const status = async (token) => (await hub.publish("a", "x", { token })).status;
    assert.equal(await status(jwt(alg, { publish: ["a"], aud: "any" }, signer)), 200);
    assert.equal(await status(jwt(alg, { publish: ["b"] }, signer)), 403);
    assert.equal(await status(jwt("HS256", { publish: ["a"] }, hmac(pem))), 401);
  });
}

test("a user logs in with a password, and has that user's grant", async (t) => {
  const hash = execFileSync(BINARY, ["hash-password"], { input: "s3cret\r\n" }).toString().trim();
  const hub = await startHub(t, `${OPEN}\n[[auth.users]]\nname = "user"\npassword_hash = "${hash}"\npublish = ["lab.#"]`);
  const listener = await connect(t, hub, "sgc");
  await listener.subscribe("#");
  for (const protocol of ["mqtt", "stomp", "sgc"]) {
    const client = await connect(t, hub, protocol, { token: "s3cret" });
    await client.publish("lab.a", protocol);
    assert.equal((await listener.messages.next()).data, protocol);
    await assert.rejects(client.publish("other", "x"));
  }
  for (const login of [{ username: "user", password: "guess" }, { username: "nobody", password: "s3cret" }, { username: "user" }]) {
    await assert.rejects(mqtt.connectAsync(`${hub.ws}/mqtt`, { ...login, reconnectPeriod: 0 }, false), /Bad username or password/);
  }

  // What is sent behind the login waits for it.
  const { socket } = await openSocket(t, `${hub.ws}/stomp`);
  socket.send("CONNECT\nlogin:user\npasscode:s3cret\n\n\0SEND\ndestination:/topic/lab.a\n\nfirst\0");
  socket.send("SEND\ndestination:/topic/lab.a\n\nsecond\0");
  assert.deepEqual((await listener.messages.take(2)).map(({ data }) => data), ["first", "second"]);
  assert.ok(!hub.output().includes("s3cret"));
});

test("only allowed origins get in, and they get CORS headers on every answer", async (t) => {
  const hub = await startHub(t, `${OPEN}\n[server]\nallowed_origins = ["https://app.example.com"]`);
  for (const path of ["/sgc", "/mqtt", "/stomp", "/signalr", "/app/app-key?protocol=7"]) {
    await openSocket(t, hub.ws + path, [], { origin: "https://app.example.com" });
    await assert.rejects(openSocket(t, hub.ws + path, [], { origin: "https://other.example.com" }), /403/);
  }

  const send = (method, origin, headers) => fetch(`${hub.http}/api/publish`, { method, headers: { origin, ...headers } });
  const preflight = await send("OPTIONS", "https://app.example.com", { "access-control-request-headers": "authorization" });
  assert.equal(preflight.status, 204);
  assert.equal(preflight.headers.get("access-control-allow-headers"), "authorization");
  const failed = await send("POST", "https://app.example.com");
  assert.equal(failed.status, 400);
  assert.equal(failed.headers.get("access-control-allow-origin"), "https://app.example.com");
  const foreign = await send("POST", "https://other.example.com");
  assert.equal(foreign.status, 403);
  assert.equal(foreign.headers.get("access-control-allow-origin"), null);
});
