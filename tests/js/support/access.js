// Tokens made without the hub, an issuer of keys, an application's hook, and reloading.

import { createHmac, generateKeyPairSync, sign } from "node:crypto";

import { PROTOCOLS } from "./clients.js";
import { TOKENS } from "./hub.js";
import { serve } from "./pusher.js";
import { reload as reloadAndLog } from "./reload.js";

export const WITH_TOKENS = PROTOCOLS.filter((protocol) => protocol !== "pusher");

/** Of the passwords "one" and "two", at the lowest cost. */
export const HASHES = {
  one: "$argon2id$v=19$m=8,t=1,p=1$P8eqo4O3cX8$O7tUztEdNnVrFtoz7+tCyw",
  two: "$argon2id$v=19$m=8,t=1,p=1$pj9LBgUulCM$dmnmEDllIkKfi25VE+k0eA",
};

export const hmac = (secret) => (text) => createHmac("sha256", secret).update(text).digest();

export function jwt(alg, claims, signer, header = {}) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");
  const text = `${encode({ alg, typ: "JWT", ...header })}.${encode({ sub: "a", exp: Date.now() / 1000 + 600, ...claims })}`;
  return `${text}.${signer(Buffer.from(text)).toString("base64url")}`;
}

/** A token for a hub that has `TOKENS`. */
export const mint = (claims) => jwt("HS256", { iat: Math.floor(Date.now() / 1000), ...claims }, hmac(TOKENS.match(/"(.*)"/)[1]));

const KINDS = {
  RS256: ["rsa", { modulusLength: 2048 }, "sha256"],
  ES256: ["ec", { namedCurve: "P-256" }, "sha256"],
  ES384: ["ec", { namedCurve: "P-384" }, "sha384"],
  EdDSA: ["ed25519", {}, null],
};

/** A key pair: its public half as `jwk` and `pem`, and `token(claims, header)`. */
export function keyPair(kid, alg = "ES256") {
  const [type, options, digest] = KINDS[alg];
  const { publicKey, privateKey } = generateKeyPairSync(type, options);
  const signer = (text) => sign(digest, text, { key: privateKey, dsaEncoding: "ieee-p1363" });
  return {
    jwk: { ...publicKey.export({ format: "jwk" }), kid },
    pem: publicKey.export({ type: "spki", format: "pem" }),
    token: (claims, header) => jwt(alg, claims, signer, { kid, ...header }),
  };
}

/** Serves `answer(question, response)` as JSON, and keeps the `questions`. `undefined` leaves the response to it. */
export async function serveJson(t, answer) {
  const server = { answer, questions: [] };
  server.url = await serve(t, async (request, body, response) => {
    const question = { ...(body && JSON.parse(body)), authorization: request.headers.authorization };
    server.questions.push(question);
    const said = await server.answer(question, response);
    if (said !== undefined) response.end(JSON.stringify(said));
  });
  return server;
}

/** Gives the hub a new file, and resolves to whether it has taken it up. */
export const reload = async (hub, config) => (await reloadAndLog(hub, config)).includes("reloaded the configuration");

/** The status of a publication and the hub's message, such as `403 not allowed…`, or `200`. */
export async function outcome(hub, token, channel = "a") {
  const response = await hub.publish(channel, "x", { token });
  return `${response.status} ${(await response.json()).error?.message ?? ""}`.trim();
}
