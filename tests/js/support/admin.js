// The HTTP API as an administrator uses it. Every answer is held to the OpenAPI document.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";

import Ajv from "ajv";

import { ROOT, TOKENS } from "./hub.js";

export const OPENAPI = JSON.parse(readFileSync(join(ROOT, "docs/openapi.json"), "utf8"));

/** Each operation, with its `method` and `path`. */
export const OPERATIONS = Object.entries(OPENAPI.paths).flatMap(([path, methods]) =>
  Object.entries(methods).map(([method, operation]) => ({ ...operation, method: method.toUpperCase(), path })),
);

const ajv = new Ajv().addSchema(OPENAPI, "api");

/** A JWT for a hub with `TOKENS`. */
export function adminToken(claims = {}) {
  const now = Math.floor(Date.now() / 1000);
  const parts = [{ alg: "HS256" }, { sub: "root", admin: true, iat: now, exp: now + 3600, ...claims }];
  const text = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${text}.${createHmac("sha256", TOKENS.match(/"(.*)"/)[1]).update(text).digest("base64url")}`;
}

/** Returns `ask(method, path, body)`, which resolves to the answer's JSON. An error's is `{ error }`. */
export function administer(hub, token = adminToken()) {
  return async (method, path, body) => {
    const headers = token ? { authorization: `Bearer ${token}` } : {};
    const response = await fetch(`${hub.http}/api/${path}`, { method, headers, body: body && JSON.stringify(body) });
    const answer = await response.json();
    const { pathname } = new URL(response.url);
    const operation = OPERATIONS.find((it) => it.method === method && new RegExp(`^${it.path.replace(/{\w+}/g, "[^/]+")}$`).test(pathname));
    const pointer = response.ok
      ? `paths/${encodeURIComponent(operation.path.replaceAll("/", "~1"))}/${method.toLowerCase()}/responses/${response.status}`
      : "components/responses/Error";
    const isValid = ajv.validate(`api#/${pointer}/content/application~1json/schema`, answer);
    assert.ok(isValid, `${method} ${path}: ${JSON.stringify(ajv.errors)} in ${JSON.stringify(answer)}`);
    if (!response.ok) assert.equal(answer.error.code, response.status);
    return answer;
  };
}
