// Access that changes under a live connection: a fresh token, a revocation, a reload.

import assert from "node:assert/strict";
import { test } from "node:test";

import WebSocket from "ws";

import { connect as connectWeb } from "../../web/dist/wirehub.js";
import { HASHES, WITH_TOKENS, mint, outcome, reload, serveJson } from "./support/access.js";
import { connect } from "./support/clients.js";
import { startCluster, untilReady } from "./support/cluster.js";
import { lastingFolder, stop } from "./support/history.js";
import { OPEN, TOKENS, startHub } from "./support/hub.js";
import { Inbox, until } from "./support/inbox.js";
import * as mqtt from "./support/mqtt.js";
import { App, subscribe } from "./support/pusher.js";
import { openSgc } from "./support/sgc.js";
import * as signalr from "./support/signalr.js";
import { openSocket } from "./support/socket.js";
import * as stomp from "./support/stomp.js";

const ALL = { subscribe: ["#"], publish: ["#"] };
const anonymous = (patterns, more = "") => `${TOKENS}[auth.anonymous]\nsubscribe = ${JSON.stringify(patterns)}\npublish = ["#"]\n${more}`;

function revoke(hub, subject) {
  const headers = { authorization: `Bearer ${mint({ sub: "root", admin: true })}` };
  return fetch(`${hub.http}/api/admin/revocations`, { method: "POST", headers, body: JSON.stringify({ subject }) });
}

/** Gives each kind of client a token that lasts `seconds`, and then a long one. Rejects if any is closed. */
async function outliveTokens(t, hub, seconds) {
  const long = mint(ALL);
  const sgc = await openSgc(t, hub, { token: long });
  await sgc.subscribe("a");
  assert.match((await sgc.ask("sgc@refresh", { token: `${long}x` })).error.message, /signature/);
  assert.match((await sgc.ask("sgc@refresh", { token: mint({ ...ALL, sub: "b" }) })).error.message, /another subject/);
  const builds = [(builder) => builder.withStatefulReconnect(), (builder) => builder.withAuthenticationRefresh()];
  const clients = await Promise.all([...signalr.VARIANTS, ...builds.map((build) => ({ build }))].map(async (variant) => {
    const tokens = [];
    const client = await signalr.connect(t, hub, { ...variant, accessTokenFactory: () => tokens.shift() ?? long });
    await client.connection.invoke("Subscribe", "a");
    return { ...client, tokens, isAutomatic: variant.build === builds[1] };
  }));

  const exp = Date.now() / 1000 + seconds;
  const short = mint({ subscribe: ["a"], exp });
  const [webTokens, heard, states] = [[short], new Inbox(), []];
  const web = connectWeb(hub.http, { WebSocket, token: () => webTokens.shift() ?? long });
  t.after(() => web.close());
  web.onState = (state) => states.push(state);
  for (const token of [short, long]) sgc.send("sgc@refresh", { token });
  await Promise.all([web.subscribe("a", heard.push), ...clients.map(async ({ connection, tokens, isAutomatic }) => {
    tokens.push(short);
    assert.ok((await connection.refreshAuthentication()) <= seconds);
    if (!isAutomatic) assert.ok((await connection.refreshAuthentication()) > seconds);
  })]);
  for (const frame of await sgc.frames.take(2)) assert.deepEqual(JSON.parse(frame).result, { method: "sgc@refresh" });

  await until(() => Date.now() / 1000 > exp + 0.2, "the short token's end");
  assert.deepEqual(states, ["open"]);
  await Promise.all(clients.map(({ connection }) => connection.invoke("Unsubscribe", "nothing")));
  await hub.publish("a", "still", { token: long });
  for (const { messages } of clients) assert.equal((await messages.next()).data, "still");
  assert.deepEqual([(await sgc.result()).message, await heard.next()], ["still", "still"]);
}

test("a fresh token keeps a connection open past the first one's end", async (t) => {
  const hub = await startHub(t, TOKENS);
  // A busy machine gets longer tokens.
  await outliveTokens(t, hub, 4).catch(() => outliveTokens(t, hub, 30));
});

test("a fresh token must be the same subject's, and allow what the connection holds", async (t) => {
  const hub = await startHub(t, TOKENS);
  for (const hold of [["sgc@subscribe", { channel: "a" }], ["sgc@register", { name: "m" }]]) {
    const sgc = await openSgc(t, hub, { token: mint({ subscribe: ["a"], publish: ["$rpc.m"] }) });
    assert.ok((await sgc.ask(...hold)).result);
    sgc.send("sgc@refresh", { token: mint({}) });
    assert.match((await sgc.closed).reason, /not allowed to (subscribe|serve)/);
  }
  let token = mint(ALL);
  const { connection, closed } = await signalr.connect(t, hub, { accessTokenFactory: () => token });
  await connection.invoke("Subscribe", "a");
  token = mint({ ...ALL, sub: "b" });
  await assert.rejects(connection.refreshAuthentication(), /403/);
  token = mint({});
  await connection.refreshAuthentication().catch(() => {}); // The close may overtake the 403.
  assert.match((await closed()).message, /not allowed to subscribe/);
});

test("a revocation closes a subject's connections and voids its earlier tokens, through a crash", async (t) => {
  const { config } = await lastingFolder(t);
  let hub = await startHub(t, config);
  const [token, undated, other] = [mint(ALL), mint({ ...ALL, iat: undefined }), mint({ ...ALL, sub: "b" })];
  const clients = await Promise.all(WITH_TOKENS.map((protocol) => connect(t, hub, protocol, { token })));
  const dying = await mqtt.connect(t, hub, { username: "a", password: token, will: { topic: "a", payload: "will" } });
  const stream = await fetch(`${hub.http}/api/subscribe?channel=a&access_token=${token}`);
  const ticket = await (await fetch(`${hub.http}/sgc/req/auth/session/a/${token}`)).text();
  const bystander = await connect(t, hub, "sgc", { token: other });
  await bystander.subscribe("a");

  assert.ok((await revoke(hub, "a")).ok);
  const later = mint(ALL);
  for (const { ended } of clients) assert.match(await ended, /tokens have been revoked/);
  assert.equal((await dying.closed).reasonCode, 0x87);
  assert.match(await stream.text(), /tokens have been revoked/);
  await assert.rejects(openSocket(t, `${hub.ws}/sgc/auth/session/${ticket}`, "esegece.com"), /401/);
  await hub.publish("a", "marker", { token: later });
  assert.equal((await bystander.messages.next()).data, "marker");

  await stop(hub, "SIGKILL");
  hub = await startHub(t, config);
  for (const voided of [token, undated]) assert.match(await outcome(hub, voided), /^401.*revoked/);
  for (const good of [later, other]) assert.equal(await outcome(hub, good), "200");
});

test("a revocation holds on every node: one that starts later, one that was cut off, and from one that was", async (t) => {
  const { hubs, addHub } = await startCluster(t, { hubs: 3, config: TOKENS });
  const [first, second, parted] = hubs;
  const [ann, bob] = ["ann", "bob"].map((sub) => mint({ ...ALL, sub }));
  const clients = await Promise.all([[second, ann], [parted, ann], [first, bob]].map(([hub, token]) => connect(t, hub, "sgc", { token })));
  parted.cut();
  await untilReady(parted, false);
  const [shared, alone] = await Promise.all([revoke(first, "ann"), revoke(parted, "bob")]);
  assert.ok(shared.ok);
  assert.match(await outcome(second, ann), /^401.*revoked/);
  assert.equal(alone.status, 503);
  assert.match(await outcome(parted, bob), /^401.*revoked/);

  parted.mend();
  for (const { ended } of clients) assert.match(await ended, /revoked/);
  const late = await addHub();
  for (const token of [ann, bob]) assert.match(await outcome(late, token), /^401.*revoked/);
  assert.equal(await outcome(late, mint({ ...ALL, sub: "ann" })), "200");
});

test("a reload closes just the connections whose credentials it no longer takes", async (t) => {
  const user = (password) => `[[auth.users]]\nname = "user"\npassword_hash = "${password}"\npublish = ["a"]\n`;
  const [account, app] = [user(HASHES.one), await serveJson(t, () => ({ allow: true }))];
  const hub = await startHub(t, TOKENS);
  const token = mint({ ...ALL, jti: "7", iss: "them" });
  for (const [secret, config, cause] of [
    [token, `${TOKENS}${account}[auth.deny]\nsubjects = ["a"]`, /subject is on the deny list/],
    [token, `${TOKENS}${account}[auth.deny]\ntoken_ids = ["7"]`, /token is on the deny list/],
    [token, `${TOKENS}issuer = "us"\n${account}`, /`iss`/],
    [token, `[auth]\njwt_secret = "another"\n${account}`, /key that signed/],
    ["one", `${TOKENS}${user(HASHES.two)}`, /another password/],
    ["one", `${TOKENS}${account}[auth.deny]\nsubjects = ["user"]`, /deny list/],
    [undefined, TOKENS + account, /no anonymous access/],
  ]) {
    assert.ok(await reload(hub, anonymous(["#"], account)));
    const client = await connect(t, hub, "mqtt", { token: secret });
    const bystander = await connect(t, hub, "stomp", { token: secret === token ? "one" : token });
    assert.ok(await reload(hub, config));
    assert.match(await client.ended, cause);
    await assert.rejects(connect(t, hub, "mqtt", { token: secret }));
    await bystander.publish("a", "x");
  }

  const client = await connect(t, hub, "sgc", { token });
  assert.ok(!(await reload(hub, '[auth]\njwt_secret = "another"\njwks_url = 7')));
  await client.publish("a", "x");
  assert.ok(await reload(hub, `${TOKENS}[auth.hook]\nsubscribe_url = "${app.url}"`));
  assert.match(await client.ended, /hook has changed/);
});

test("a reload fits live subscriptions to a narrower grant and to a wider one", async (t) => {
  const hub = await startHub(t, anonymous(["a.#", "b.#"]));
  const [wide, exact] = [await connect(t, hub, "sgc"), await connect(t, hub, "signalr")];
  await Promise.all([wide.subscribe("#"), exact.subscribe("b.1")]);
  const [worker, member] = [await stomp.connect(t, hub), await mqtt.connect(t, hub)];
  await stomp.subscribe(worker, "/queue/b.1");
  await member.subscribeAsync("$share/g/#");
  const holder = await connect(t, hub, "mqtt", { token: mint({ sub: "c", subscribe: ["a.#"] }) });
  await holder.subscribe("#");

  assert.ok(await reload(hub, anonymous(["a.#", "c.#"], '[auth.authenticated]\nsubscribe = ["{sub}.#"]')));
  for (const channel of ["b.1", "c.1", "a.1"]) await hub.publish(channel, "x");
  for (const { messages } of [wide, holder]) assert.deepEqual((await messages.take(2)).map(({ channel }) => channel), ["c.1", "a.1"]);
  assert.match(await exact.ended, /access has changed: not allowed to subscribe to "b.1"/);
  assert.match((await worker.errors.next()).headers.message, /access has changed/);
  assert.equal((await member.closed).reasonCode, 0x87);
  assert.deepEqual([exact.messages.items, worker.inbox.items, member.inbox.items], [[], [], []]);

  assert.ok(await reload(hub, anonymous(["a.#"])));
  for (const channel of ["c.1", "a.1"]) await hub.publish(channel, "x");
  assert.equal((await holder.messages.next()).channel, "a.1");
});

test("a reload guards a new feed or bridge from those who were there first, and frees a removed one's name", async (t) => {
  const base = anonymous(["#"], '[auth.authenticated]\nsubscribe = ["{sub}.#"]\n');
  const hub = await startHub(t, base);
  const [wide, exact] = [await connect(t, hub, "sgc"), await connect(t, hub, "sgc")];
  const namesake = await connect(t, hub, "sgc", { token: mint({ sub: "plant" }) });
  await Promise.all([wide.subscribe("#"), exact.subscribe("plant.status"), namesake.subscribe("plant.#")]);
  const bridge = `[[bridges]]\nname = "plant"\nkind = "mqtt"\nurl = "${(await serveJson(t, () => ({}))).url.replace("http", "ws")}"`;
  assert.ok(await reload(hub, `${base}[[feeds]]\nname = "market"\nkind = "demo"\n${bridge}`));
  for (const { ended, messages } of [exact, namesake]) {
    assert.match(await ended, /not allowed to subscribe/);
    assert.deepEqual(messages.items, []);
  }
  for (const channel of ["market.trades.btcusd", "plant.out.a"]) await assert.rejects(wide.publish(channel, "x"), /not allowed/);
  await wide.publish("marker", "x");
  await until(() => wide.messages.items.some(({ channel }) => channel === "marker"), "the marker");
  assert.ok(!wide.messages.items.some(({ channel }) => channel.startsWith("plant.")));

  assert.ok(await reload(hub, base));
  for (const channel of ["market.news", "plant.news"]) await wide.publish(channel, "x");
});

test("a reload changes the allowed origins, and a Pusher app's secret", async (t) => {
  const hub = await startHub(t);
  const app = new App(t, hub);
  const bare = await app.connectBare();
  assert.ok(await reload(hub, `${OPEN.replace('"app-secret"', '"rotated"')}[server]\nallowed_origins = ["https://app.example.com"]`));
  await openSocket(t, `${hub.ws}/sgc`, [], { origin: "https://app.example.com" });
  await assert.rejects(openSocket(t, `${hub.ws}/sgc`, [], { origin: "http://localhost" }), /403/);

  assert.equal((await bare.closed).code, 4200);
  await assert.rejects(app.sdk.trigger("a", "e", "x"), { status: 401 });
  await assert.rejects(subscribe(await app.connect(), "private-a"), /invalid signature/);
  const sdk = app.sdkWith({ secret: "rotated" });
  const channel = await subscribe(await app.connect({ sdk }), "private-a");
  await sdk.trigger("private-a", "e", "x");
  assert.deepEqual(await channel.events.next(), ["e", "x"]);

  assert.ok(await reload(hub, TOKENS));
  await assert.rejects(sdk.trigger("a", "e", "x"), { status: 403 });
  assert.equal((await (await openSocket(t, `${hub.ws}/app/app-key?protocol=7`)).closed).code, 4003);
});
