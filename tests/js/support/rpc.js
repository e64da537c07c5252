// Calling a method over HTTP, and serving one over sgc.

import { openSgc } from "./sgc.js";

export async function post(hub, method, params, token) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(`${hub.http}/api/call`, { method: "POST", headers, body: JSON.stringify({ method, params }) });
  const { result, error } = await response.json();
  return error ? `${response.status} ${error.message}` : result;
}

export async function provider(t, hub, name, sub = "shop") {
  const client = await openSgc(t, hub, { token: await hub.token({ sub, publish: ["$rpc.#"] }) });
  client.registered = await client.ask("sgc@register", { name });
  /** Answers the next call with what `reply` makes of it. */
  client.answer = async (reply) => {
    const request = await client.result();
    client.send("sgc@answer", { call: request.call, ...reply(request) });
  };
  return client;
}
