// Every way in, with every kind of grant, on every kind of channel.

import assert from "node:assert/strict";
import { test } from "node:test";

import { HASHES, mint, reload, serveJson } from "./support/access.js";
import { connect } from "./support/clients.js";
import { startCluster } from "./support/cluster.js";
import * as exchange from "./support/exchange.js";
import { TOKENS, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { App, appConfig, subscribe } from "./support/pusher.js";
import { QUOTES, rest } from "./support/sgc.js";
import { CALLING, LISTENING, PUBLISHING, administer, canExpress, serve } from "./support/ways.js";

const PLAIN = ["news.a", "users.user.a", "users.bob.a", "shop.news", "dataset.quotes"];
const PRICES = "binance.trades.btcusdt";
const GUARDED = ["private-a", "presence-a", "#server-to-user-a", "$SYS.a", "shop.private-a", "binance.account.executionReport", "plant.in.a"];
const CHANNELS = [...PLAIN, PRICES, ...GUARDED];
/** Writing to a read-only table, serving a method, two calls, and the operators' routes. */
const [FIXED, SERVE, ECHO, ACCOUNT, ADMIN] = ["$dataset.fixed", "$rpc.app.Own", "hub.Echo", "binance.GetOpenOrders", "admin"];
const SPELLED = ["private-a", "presence-a", "#server-to-user-a", "$SYS.#", "shop.private-a", "binance.account.#", "plant.#", FIXED, "$rpc.app.*"];
const EVERYTHING = ["#", "binance.#", ...SPELLED];

/** `patterns` are for subscribing, publishing and calling alike. They reach `all` of that, and only `hears` besides. */
const GRANTS = {
  "an empty token": { patterns: [], all: [] },
  "an administrator's token": { patterns: [], claims: { admin: true }, all: [ADMIN] },
  "#": { patterns: ["#"], all: [...PLAIN, ECHO], hears: [PRICES] },
  "wildcards of one segment": { patterns: ["*", "*.*", "*.*.*", "*.account.#", "*.private-a"], all: [...PLAIN, ECHO], hears: [PRICES] },
  "the parents of guarded names": { patterns: ["binance.#", "shop.#"], all: [PRICES, "shop.news", ACCOUNT] },
  "guarded names spelled out": { patterns: SPELLED, all: [...GUARDED, FIXED, SERVE] },
  "subscribing only": { patterns: [], claims: { subscribe: ["marker", "news.#", "private-a"] }, all: [], hears: ["news.a", "private-a"] },
  "{sub}": { patterns: ["users.{sub}.#"], all: ["users.user.a"], hasNoPusher: true },
  "{sub} named as a feed": { patterns: ["{sub}.#", "{sub}.account.#"], claims: { sub: "binance" }, all: [], hasNoPusher: true },
  anonymous: { kind: "anonymous", patterns: ["#"], all: [...PLAIN, ECHO], hears: [PRICES] },
  "a password": { kind: "password", patterns: ["news.*", "plant.in.#"], all: ["news.a", "plant.in.a"] },
  "the connect hook's": { kind: "hook", patterns: ["users.bob.#", "presence-a"], all: ["users.bob.a", "presence-a"] },
  "everything, under the subscribe hook": { patterns: EVERYTHING, all: [...CHANNELS, FIXED, SERVE, ECHO, ACCOUNT], consents: ["news.a", "private-a"] },
};

const REFUSAL = /not (allowed|authorized)|read-only/i;
const lists = (patterns) => ({ subscribe: [...patterns, "marker"], publish: [...patterns, "marker"], call: [...patterns, "presence.Members"] });
const toml = (table) => Object.entries(table).map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`).join("");
const root = (sub = "root") => mint({ sub, ...lists(EVERYTHING) });

/** Resolves to the result of `act`, or to nothing if it is refused for want of a right. */
async function unlessRefused(act) {
  try {
    return (await act()) ?? true;
  } catch (error) {
    assert.match(error.message, REFUSAL);
  }
}

async function startHubs(t) {
  const venue = await exchange.serve(t, (_, response) => response.writeHead(400).end('{"code":-1,"msg":"a stand-in"}'), () => {});
  const guards = `${appConfig("shop", 'prefix = "shop"')}
${exchange.feed("binance", "binance-spot", venue)}
[[bridges]]\nname = "plant"\nkind = "mqtt"\nurl = "${venue.url}"\n`;
  const rest = `[mqtt]\ntcp_listen = "127.0.0.1:0"\n[stomp]\ntcp_listen = "127.0.0.1:0"
[[channels]]\nmatch = "#"\nhistory = 1000
${QUOTES}${QUOTES.replace("quotes", "fixed")}read_only = true\n`;
  const [hub, { hubs: nodes }] = await Promise.all([startHub(t, TOKENS + guards + rest + appConfig()), startCluster(t, { config: TOKENS + guards })]);
  const configure = (access, patterns = []) =>
    Promise.all([
      reload(hub, TOKENS + access + guards + rest + appConfig("app", toml({ subscribe: patterns }))),
      reload(nodes[1], TOKENS + access + guards),
    ]);
  return { hub, nodes, configure };
}

/** The client's secret, and the configuration that gives it the grant. */
async function credentials(t, { kind, patterns, claims, consents }) {
  const grant = lists(patterns);
  if (kind === "anonymous") return { access: `[auth.anonymous]\n${toml(grant)}` };
  if (kind === "password") return { secret: "one", access: `[[auth.users]]\n${toml({ name: "user", password_hash: HASHES.one, ...grant })}` };
  const app = await serveJson(t, ({ secret, channel }) =>
    channel ? { allow: [...consents, "marker"].includes(channel) } : { allow: true, ...(secret && { sub: "user", ...grant }) },
  );
  if (kind === "hook") return { secret: "opaque", access: `[auth.hook]\nconnect_url = "${app.url}"\ntimeout_seconds = 60\n` };
  const access = consents ? `[auth.hook]\nsubscribe_url = "${app.url}"\ntimeout_seconds = 60\n` : "";
  return { secret: mint({ sub: "user", ...grant, ...claims }), access };
}

async function checkListening(who, grant, configure) {
  const { hub, nodes, round } = who;
  const cases = Object.entries(LISTENING).flatMap(([label, way]) => {
    const names = [...CHANNELS.filter((name) => canExpress(way, name)), ...(way.takesWildcards ? ["#"] : [])];
    const isPossible = !(label === "pusher" && (grant.hasNoPusher || grant.claims)) && !(way.prepare && !who.secret);
    const slot = {};
    return isPossible ? names.map((name) => ({ label, way, name, slot: name === "#" ? {} : slot })) : [];
  });
  for (const one of cases) one.prepared = one.way.prepare?.({ ...who, secret: root(grant.claims?.sub ?? "user") }, one.name);
  await Promise.all(cases.map(({ prepared }) => prepared));
  await configure();
  const start = (isLate) =>
    Promise.all(cases.filter(({ way }) => !way.isLate === !isLate).map(async (one) => {
      one.heard = await unlessRefused(async () => one.way.act({ ...who, slot: one.slot }, one.name, await one.prepared));
    }));

  await start(false);
  await rest(hub, "POST", { id: 0, name: round }, { token: root() });
  for (const channel of CHANNELS.filter((name) => name !== "dataset.quotes")) {
    for (const node of [hub, nodes[0]]) assert.equal((await node.publish(channel, round, { token: root(), retain: true })).status, 200);
  }
  await start(true);
  for (const node of [hub, nodes[0]]) await node.publish("marker", round, { token: root() });

  const granted = [...grant.all, ...(grant.hears ?? [])];
  const allowed = CHANNELS.filter((name) => granted.includes(name) && (grant.consents?.includes(name) ?? true));
  for (const { label, way, name, heard } of cases) {
    const what = `${label}, listening to ${name}`;
    assert.equal(Boolean(heard), name === "#" ? !grant.consents : allowed.includes(name), what);
    if (!heard) continue;
    const last = name === "#" ? "marker" : name;
    await until(() => heard().some(({ channel, data }) => channel === last && data === round), what);
    // MQTT's `#` leaves out what starts with `$`.
    const isCounted = (channel) => channel !== "dataset.quotes" && !(way.isMqtt && /^[$#]/.test(channel));
    const channels = CHANNELS.filter((channel) => isCounted(channel) && heard().some((message) => message.channel === channel));
    if (name === "#") assert.deepEqual(channels, allowed.filter(isCounted), what);
  }
}

async function checkPublishing(who, grant, witnesses) {
  const cases = Object.entries(PUBLISHING).flatMap(([label, way]) => {
    const [names, slot] = [[...CHANNELS, FIXED].filter((name) => canExpress(way, name)), {}];
    return names.map((name) => ({ way, name, slot, text: `${who.round}: ${label} to ${name}` }));
  });
  await Promise.all(cases.map(async ({ way, name, slot, text }) => {
    const isAccepted = Boolean(await unlessRefused(() => way.act({ ...who, slot }, name, text)));
    if (!way.isSilent) assert.equal(isAccepted, grant.all.includes(name), text);
  }));
  return async () => {
    const seen = (text) => witnesses.some(({ messages }) => messages.items.some(({ data }) => (data.row ?? data).name === text || data === text));
    for (const { name, text } of cases) if (grant.all.includes(name)) await until(() => seen(text), text);
    for (const { name, text } of cases) assert.equal(seen(text), grant.all.includes(name), text);
  };
}

async function checkCalling(who, grant) {
  for (const [label, call] of Object.entries(CALLING)) {
    for (const method of [ECHO, ACCOUNT]) {
      const isRefused = await call(who, method).then(() => false, ({ message }) => REFUSAL.test(message));
      assert.equal(!isRefused, grant.all.includes(method), `${label}, calling ${method}`);
    }
  }
  assert.equal(Boolean(await unlessRefused(() => serve(who, "app.Own"))), grant.all.includes(SERVE), "serving");
  assert.equal(Boolean(await unlessRefused(() => administer(who))), grant.all.includes(ADMIN), "administering");
}

test("every way in is held to every kind of grant", async (t) => {
  const { hub, nodes, configure } = await startHubs(t);
  for (const [round, grant] of Object.entries(GRANTS)) {
    await t.test(round, async (t) => {
      const { secret, access } = await credentials(t, grant);
      t.after(() => configure(""));
      const who = { t, hub, nodes, secret, round };
      await checkListening(who, grant, () => configure(access, grant.patterns));

      // The witnesses are no part of the trial, so the hook has no say over them.
      if (grant.consents) await configure("");
      const witnesses = await Promise.all([hub, nodes[0]].map((node) => connect(t, node, "sgc", { token: root() })));
      for (const witness of witnesses) for (const name of [...CHANNELS, "dataset.fixed"]) await witness.subscribe(name);
      const checkPublished = await checkPublishing(who, grant, witnesses);
      await checkCalling(who, grant);
      await checkPublished();
    });
  }

  await t.test("a Pusher app's signature", async (t) => {
    const app = new App(t, hub);
    const client = await app.connect({ member: { user_id: "a" } });
    for (const name of ["private-a", "presence-a"]) await subscribe(client, name);
    for (const name of ["news.a", "private-a", "presence-a"]) await app.sdk.trigger(name, "e", "x");
    for (const name of [PRICES, "binance.account.executionReport", "plant.in.a", "shop.news", "shop.private-a"]) {
      await assert.rejects(app.sdk.trigger(name, "e", "x"), { status: 403 }, name);
    }
    const stranger = await app.connect({ sdk: app.sdkWith({ secret: "shop-secret" }), member: { user_id: "a" } });
    for (const name of ["private-a", "presence-a"]) await assert.rejects(subscribe(stranger, name), /invalid signature/, name);
    const bare = await app.connectBare();
    bare.send("pusher:subscribe", { channel: "#server-to-user-a" });
    assert.match(JSON.stringify(await bare.next()), /without signing in/);
  });
});
