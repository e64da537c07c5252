// Every way to listen, publish and call. Each takes `{ t, hub, secret, … }` and a name in the hub's
// spelling, and rejects if the hub refuses. `only` limits a way to the names that it can express.

import { once } from "node:events";
import { createConnection } from "node:net";



import { WITH_TOKENS } from "./access.js";
import { connect } from "./clients.js";
import { events } from "./history.js";
import { until } from "./inbox.js";
import * as mqtt from "./mqtt.js";
import { openSgc } from "./sgc.js";
import * as signalr from "./signalr.js";
import * as stomp from "./stomp.js";

const isMqttName = (name) => !name.startsWith("#s");
const topic = (name) => name.replaceAll(".", "/");
const isTable = (name) => name.includes("dataset.");
const table = (name) => name.split(".")[1];
const way = (act, more) => ({ act, only: (name) => !isTable(name), ...more });
const each = (names, make) => Object.fromEntries(names.map((name) => [name, make(name)]));

let serial = 0;
const unique = () => `n${++serial}`;

/** One connection for all of a way's names, where a refusal does not end it. */
const shared = (who, make) => (who.slot.client ??= make());

async function http(who, path, init) {
  const response = await fetch(who.hub.http + path, { headers: basic(who), ...init });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error.message);
  return body;
}

const basic = ({ secret }) => (secret ? { authorization: `Basic ${btoa(`user:${secret}`)}` } : {});
const viaSgc = (who, options) => openSgc(who.t, who.hub, { headers: basic(who), ...options });
const viaSignalR = (who, options) => signalr.connect(who.t, who.hub, { headers: basic(who), ...options });

function viaProtocol({ t, hub, secret }, protocol, node = hub) {
  if (protocol !== "signalr") return connect(t, node, protocol, { token: secret });
  // A password has no place in `accessTokenFactory`.
  return viaSignalR({ t, hub, secret }).then(({ connection, messages }) => ({
    messages,
    subscribe: (channel) => connection.invoke("Subscribe", channel),
    publish: (channel, text) => connection.invoke("Publish", channel, text),
  }));
}

function viaShared(who, protocol, node) {
  const make = () => viaProtocol(who, protocol, node);
  return protocol === "stomp" ? make() : shared(who, make);
}

async function viaMqtt({ t, hub, secret }, { tcp, ...options } = {}) {
  const url = tcp ? `mqtt://127.0.0.1:${await mqtt.tcpPort(hub, "mqtt")}` : undefined;
  const client = await mqtt.connect(t, hub, { url, ...(secret && { username: "user", password: secret }), ...options });
  client.heard = () => client.inbox.items.map(({ topic, payload }) => ({ channel: topic.replaceAll("/", "."), data: `${payload}` }));
  return client;
}

/** What stomp.js needs of a WebSocket, over TCP. */
function tcpSocket(port) {
  const socket = createConnection(port, "127.0.0.1").on("error", () => {});
  const shim = { readyState: 1, send: (data) => socket.write(data), close: () => socket.destroy() };
  socket.on("close", () => shim.onclose?.({}));
  socket.on("data", (bytes) => shim.onmessage?.({ data: new Uint8Array(bytes).buffer }));
  return shim;
}

/** Resolves to the client once `act(client)` has, and rejects on an ERROR frame. */
async function viaStomp({ t, hub, secret }, act, { tcp } = {}) {
  const port = tcp && (await mqtt.tcpPort(hub, "stomp"));
  const connectHeaders = secret ? { login: "user", passcode: secret } : {};
  const client = await stomp.connect(t, hub, { connectHeaders, ...(tcp && { webSocketFactory: () => tcpSocket(port) }) });
  await new Promise((resolve, reject) => {
    client.onStompError = ({ headers }) => reject(new Error(headers.message));
    act(client).then(resolve, reject);
  });
  client.heard = () => client.inbox.items.map(({ headers, body }) => ({ channel: headers.destination.replace(/^\/\w+\//, ""), data: body }));
  return client;
}

async function answered(frame) {
  const { result, error } = await frame;
  if (error) throw new Error(error.message);
  return result;
}

const listenIn = (protocol, hubOf) => async (who, name) => {
  const client = await viaShared(who, protocol, hubOf?.(who));
  await client.subscribe(name);
  return () => client.messages.items;
};

const listenInMqtt = (options, prefix = "") => async (who, name) => {
  const client = await shared(who, () => viaMqtt(who, options));
  await client.subscribeAsync(prefix + topic(name), { qos: 1 });
  return client.heard;
};

const listenInStomp = (kind, headers, options) => async (who, name) =>
  (await viaStomp(who, (client) => stomp.subscribe(client, `/${kind}/${name}`, headers?.()), options)).heard;

async function listenToEvents(who, name, more = {}) {
  const inbox = await events(who.t, who.hub, new URLSearchParams({ channel: name, ...more }), basic(who));
  return () => inbox.items;
}

const LASTING = { clean: false, properties: { sessionExpiryInterval: 600 } };

/**
 * `act` resolves to a function that gives the `{ channel, data }` heard so far. With `isLate`, it
 * runs after the messages were published. `prepare` runs before them, for the same subject with every
 * right. With `takesWildcards`, it is also tried with `#`.
 */
export const LISTENING = {
  ...each(WITH_TOKENS, (protocol) => way(listenIn(protocol), { takesWildcards: true, isMqtt: protocol === "mqtt" })),
  pusher: way(listenIn("pusher"), { only: (name) => /^(news|users|binance|plant)\./.test(name) }),
  "MQTT over TCP": way(listenInMqtt({ tcp: true }), { takesWildcards: true, isMqtt: true }),
  "MQTT shared subscription": way(listenInMqtt({}, "$share/g/"), { isMqtt: true }),
  "MQTT shared wildcard": way(listenInMqtt({}, "$share/w/"), { takesWildcards: true, only: () => false, isMqtt: true }),
  "STOMP over TCP": way(listenInStomp("topic", undefined, { tcp: true }), { takesWildcards: true }),
  "STOMP queue": way(listenInStomp("queue")),
  "STOMP durable subscription": way(listenInStomp("topic", () => ({ "activemq.subscriptionName": unique() })), { takesWildcards: true }),
  "SignalR stream over long polling": way(async (who, name) => {
    const { connection } = await shared(who, () => viaSignalR(who, { transport: "LongPolling" }));
    const [items, errors] = [[], []];
    connection.stream("Stream", name).subscribe({ next: (data) => items.push({ channel: name, data }), error: (error) => errors.push(error), complete() {} });
    await connection.invoke("Unsubscribe", "nothing");
    if (errors.length) throw errors[0];
    return () => items;
  }),
  "Server-Sent Events": way(listenToEvents, { takesWildcards: true }),
  "another node": way(listenIn("sgc", (who) => who.nodes[1]), { takesWildcards: true }),
  "retained values": way(listenIn("sgc"), { takesWildcards: true, isLate: true }),
  "history page": way(async (who, name) => {
    const { messages } = await http(who, `/api/history?${new URLSearchParams({ channel: name })}`);
    return () => messages;
  }, { isLate: true }),
  "resuming from a position": way((who, name) => listenToEvents(who, name, { since: "1-0" }), { isLate: true }),
  "resumed MQTT session": way(async (who, name, clientId) => {
    const client = await viaMqtt(who, { clientId, ...LASTING });
    const refusal = client.connack.properties?.reasonString;
    if (refusal && !client.inbox.items.length) throw new Error(refusal);
    return client.heard;
  }, {
    isLate: true,
    isMqtt: true,
    async prepare(who, name) {
      const client = await viaMqtt(who, { clientId: unique(), ...LASTING });
      await client.subscribeAsync(topic(name), { qos: 1 });
      await client.endAsync();
      return client.options.clientId;
    },
  }),
  "presence.Members": way(async (who, channel) => {
    await http(who, "/api/call", { method: "POST", body: JSON.stringify({ method: "presence.Members", params: { channel } }) });
    return () => [{ channel, data: who.round }];
  }),
  "Dataset snapshot": way(async (who, name) => {
    const client = await viaSgc(who, { subprotocol: `${table(name)}.dataset.esegece.com` });
    await answered(client.next());
    const rows = await client.snapshot();
    return () => rows.map((row) => ({ channel: name, data: row.name }));
  }, { only: (name) => name.startsWith("dataset."), isLate: true }),
  "table over HTTP": way(async (who, name) => {
    const { rows } = await http(who, `/api/datasets/${table(name)}/rows`);
    return () => rows.map((row) => ({ channel: name, data: row.name }));
  }, { only: (name) => name.startsWith("dataset."), isLate: true }),
};

const publishIn = (protocol, hubOf) => async (who, name, text) => (await viaShared(who, protocol, hubOf?.(who))).publish(name, text);
const post = (more) => (who, channel, data) => http(who, "/api/publish", { method: "POST", body: JSON.stringify({ channel, data, ...more }) });
const leaveWill = (properties) => async (who, name, payload) => {
  const client = await viaMqtt(who, { will: { topic: topic(name), payload, properties }, ...(properties && { clientId: unique(), ...LASTING }) });
  client.stream.destroy();
  await once(client, "close");
};

/** `act` takes the text too. With `isSilent`, the protocol has no way to refuse. */
export const PUBLISHING = {
  ...each(WITH_TOKENS, (protocol) => way(publishIn(protocol), { isMqtt: protocol === "mqtt" })),
  "MQTT 3.1.1 over TCP": way(async (who, name, text) => (await shared(who, () => viaMqtt(who, { tcp: true, protocolVersion: 4 }))).publishAsync(topic(name), text, { qos: 1 }), { isMqtt: true, isSilent: true }),
  "MQTT will": way(leaveWill(), { isMqtt: true }),
  "MQTT delayed will": way(leaveWill({ willDelayInterval: 1 }), { isMqtt: true }),
  "STOMP over TCP": way((who, name, text) => viaStomp(who, (client) => stomp.send(client, `/topic/${name}`, text), { tcp: true })),
  "STOMP queue": way((who, name, text) => viaStomp(who, (client) => stomp.send(client, `/queue/${name}`, text))),
  "STOMP transaction": way((who, name, body) => viaStomp(who, (client) => {
    const { id, commit } = client.begin();
    client.publish({ destination: `/topic/${name}`, body, headers: { transaction: id } });
    commit();
    return stomp.send(client, "/topic/marker", "committed");
  })),
  "sgc mask": way(async (who, name, message) => {
    await (await viaShared(who, "sgc")).publish(`${name}*`, message);
  }, { isSilent: true, only: (name) => !isTable(name) && !/(private|presence|user)-a/.test(name) }),
  HTTP: way(post()),
  "HTTP, retained": way(post({ retain: true })),
  "another node": way(publishIn("sgc", (who) => who.nodes[1])),
  "Dataset row": way(async (who, name, text) => {
    const client = await viaSgc(who, { path: "/dataset?table=" + table(name), subprotocol: [] });
    client.row("new", { id: ++serial, name: text }, "1");
    await answered(JSON.parse(await until(() => client.frames.items.find((frame) => frame.endsWith('"id":"1"}')), "the answer")));
  }, { only: (name) => name.startsWith("dataset.") }),
  "row over HTTP": way((who, name, text) => http(who, `/api/datasets/${table(name)}/rows`, { method: "POST", body: JSON.stringify({ id: ++serial, name: text }) }), { only: isTable }),
};

/** Each resolves if the grant lets the call through, whatever becomes of it then. */
export const CALLING = {
  sgc: async (who, method) => answered((await viaSgc(who)).ask(method, {})),
  SignalR: async (who, method) => (await viaSignalR(who)).connection.invoke("Call", method, {}),
  HTTP: (who, method) => http(who, "/api/call", { method: "POST", body: JSON.stringify({ method, params: {} }) }),
};

export const serve = async (who, name) => answered((await viaSgc(who)).ask("sgc@register", { name }));
export const administer = (who) => http(who, "/api/breakers");
export const canExpress = ({ only, isMqtt }, name) => only(name) && (!isMqtt || isMqttName(name));
