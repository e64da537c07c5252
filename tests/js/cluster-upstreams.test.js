// Feeds and bridges in a cluster: one node runs each, for the subscribers and callers of all.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, test } from "node:test";
import { promisify } from "node:util";

import { startBinanceApi } from "./support/binance-api.js";
import { BookCopy } from "./support/books.js";
import { ACCESS, listen } from "./support/bridges.js";
import { startCluster } from "./support/cluster.js";
import { SPOT } from "./support/dialects.js";
import { assertError, feed } from "./support/exchange.js";
import { follow, refusalOf, temporaryFile, watchStatus } from "./support/feeds.js";
import { BINARY, OPEN, startHub } from "./support/hub.js";
import { until } from "./support/inbox.js";
import { call, classicHub } from "./support/links.js";
import * as mqtt from "./support/mqtt.js";
import { openDataset, openSgc } from "./support/sgc.js";
import { bridgeOf, feedOf, reconfigure, startPeer, stir } from "./support/upstreams.js";
import { startVenue } from "./support/venue.js";

const BOOK = "x.book.abc";
const ORDER = { symbol: "BTCUSDT", side: "BUY", type: "MARKET", quantity: "1" };
const texts = (from, count) => Array.from({ length: count }, (_, index) => `${from}${index}`);
const historyOf = (pattern, durable) => `\n[[channels]]\nmatch = "${pattern}"\nhistory = 1000\ndurable = ${durable}\n`;

/** Resolves to hubs that have joined one by one, so that the first holds every lease and the second is next. */
async function startInTurn(t, count, config) {
  const { hubs, servers, addHub } = await startCluster(t, { hubs: 1, config });
  while (hubs.length < count) await addHub();
  return Object.assign(hubs, { nats: servers[0] });
}

async function startFeed(t, count, keys = "", more = "") {
  const venue = await startVenue(t, SPOT);
  return { venue, hubs: await startInTurn(t, count, OPEN + feedOf("x", venue, keys) + more) };
}

async function followBook(t, hub, venue, channel = BOOK) {
  const client = await follow(t, hub, [channel]);
  const copy = client.book(BOOK);
  await copy.matches(venue.book("ABC"));
  return copy;
}

/** The rows that a table's messages leave. */
function rowsOf(messages) {
  const rows = new Map();
  for (const { type, row } of messages) {
    if (type === "snapshot") rows.clear();
    if (row) rows[type === "delete" ? "delete" : "set"](`${row.side} ${row.price}`, row.size);
  }
  return rows;
}

describe("a feed in a cluster", { concurrency: true }, () => {
  test("opens a stream once for all nodes, within one limit, and closes it after the last subscriber", async (t) => {
    const { venue, hubs } = await startFeed(t, 3, "max_streams = 1\nlinger_seconds = 1");
    const clients = await Promise.all(hubs.slice(1).map((hub) => openSgc(t, hub)));
    for (const client of clients) await client.subscribe("x.trades.abc");
    await venue.opened("ABC", "trades");
    for (const id of [1, 2]) venue.tell("trades", "ABC", id);
    for (const { frames } of clients) {
      assert.deepEqual((await frames.take(2)).map((frame) => JSON.parse(frame).result.message.id), ["1", "2"]);
    }
    assert.match(await refusalOf(hubs[0], "x.trades.other"), /limit of 1 streams/);
    assert.equal(venue.attempts.length, 1);
    for (const { socket } of clients) socket.terminate();
    await until(() => [...venue.links].every(({ streams }) => streams.size === 0), "the stream to close");
  });

  test("gives late subscribers on any node the state of every kind of channel", async (t) => {
    const { venue, hubs } = await startFeed(t, 3);
    const channels = ["x.ticker.abc", "x.top.abc.1", "x.table.book.abc", "x.status"];
    const first = await follow(t, hubs[0], [BOOK, ...channels]);
    await venue.opened("ABC", "ticker", "book");
    venue.tell("ticker", "ABC", 1);
    await Promise.all(channels.map((channel) => first.first(channel)));
    const stop = stir(t, venue, "ABC");
    const late = [];
    for (const [hub, patterns] of [[hubs[1], [BOOK, ...channels]], [hubs[1], [BOOK, ...channels]], [hubs[2], ["x.#"]]]) {
      late.push(await follow(t, hub, patterns));
      await late.at(-1).first(BOOK, 10);
    }
    stop();
    const { bids, asks } = venue.book("ABC").sides;
    const rows = [...bids.map((level) => ["bid", ...level]), ...asks.map((level) => ["ask", ...level])];
    for (const client of late) {
      const copy = client.book(BOOK);
      await copy.matches(venue.book("ABC"));
      assert.deepEqual([copy.counts.snapshot, copy.counts.stale], [1, 0]);
      assert.deepEqual(await client.first("x.ticker.abc"), first.on("x.ticker.abc").slice(-1));
      assert.equal((await client.first("x.status"))[0].state, "live");
      assert.deepEqual((await client.first("x.top.abc.1"))[0].asks, [asks[0]]);
      await until(() => {
        const table = rowsOf(client.on("x.table.book.abc"));
        return table.size === rows.length && rows.every(([side, price, size]) => Number(table.get(`${side} ${price}`)) === Number(size));
      }, "the right table");
    }
  });

  test("gives a Dataset client on another node a table's rows, and then its changes", async (t) => {
    const { venue, hubs } = await startFeed(t, 2);
    await (await follow(t, hubs[0], ["x.table.book.abc"])).first("x.table.book.abc", 6);
    const client = await openDataset(t, hubs[1], "x.table.book.abc");
    assert.deepEqual(client.rows.map(({ price }) => `${price}`).sort(), ["101.5", "110.5", "98.5", "99.5"]);
    venue.change("ABC", [["asks", "110.5", "0"]]);
    assert.equal((await client.result()).channel, "sgc@dataset@delete");
  });

  test("is replaced and removed by a reload of each node", async (t) => {
    const [{ venue, hubs }, next] = [await startFeed(t, 2), await startVenue(t, SPOT)];
    const [copy, status] = [await followBook(t, hubs[1], venue), await watchStatus(t, hubs[1], "x")];
    const reload = async (hub, feeds) => {
      const cluster = (await readFile(join(hub.folder, "wirehub.toml"), "utf8")).match(/\[cluster\][^]*/)[0];
      assert.ok(await reconfigure(hub, OPEN + feeds + cluster));
    };
    next.change("ABC", [["asks", "100.5", "9"]]);
    for (const hub of hubs) await reload(hub, feedOf("x", next));
    await copy.matches(next.book("ABC"));
    assert.deepEqual([venue.links.size, next.attempts.length], [0, 1]);

    await reload(hubs[0], "");
    await until(() => next.attempts.length === 2 && next.links.size === 1, "the other node to take it over");
    await reload(hubs[1], "");
    await status.reaches("down", /removed/);
    await until(() => next.links.size === 0 && copy.sides && !copy.isLive, "the feed to stop");
  });

  test("sends nothing to a node that has no subscriber, which later starts afresh", async (t) => {
    const { venue, hubs } = await startFeed(t, 2);
    const steady = await followBook(t, hubs[0], venue);
    const passing = await openSgc(t, hubs[1]);
    await passing.subscribe(BOOK);
    await passing.frames.next();
    passing.socket.terminate();
    await until(async () => {
      const { connections } = await hubs.nats.monitor("/connz?subs=1");
      return connections.filter(({ subscriptions_list: subjects }) => subjects?.some((subject) => subject.includes("book"))).length === 1;
    }, "one node to listen for the book");
    venue.change("ABC", [["asks", "100.5", "9"]]);
    await steady.matches(venue.book("ABC"));
    assert.deepEqual((await followBook(t, hubs[1], venue)).counts, { snapshot: 1, delta: 0, stale: 0 });
  });

  test("gives a slow subscriber on another node a fresh snapshot, in place of its backlog", async (t) => {
    const { venue, hubs } = await startFeed(t, 2);
    const [slow, top] = [await openSgc(t, hubs[1]), await follow(t, hubs[1], ["x.top.abc.1"])];
    await slow.subscribe(BOOK);
    const heard = [];
    const copy = new BookCopy(() => (heard.push(...slow.frames.items.splice(0).map((frame) => JSON.parse(frame).result.message)), heard));
    await copy.matches(venue.book("ABC"));
    slow.socket.pause();
    const rounds = 200;
    for (let round = 1; round <= rounds; round++) {
      venue.change("ABC", Array.from({ length: 500 }, (_, index) => ["asks", `${200 + index}.${"1".repeat(24)}`, `${round}.${"1".repeat(30)}`]));
      if (round % 20 > 0) continue;
      // This process also carries the links to NATS, which must not be starved.
      venue.change("ABC", [["bids", "100.5", `${round}`]]);
      await until(() => top.on("x.top.abc.1").at(-1)?.bids?.[0][1] === `${round}`, "the node to keep up");
    }
    slow.socket.resume();
    await copy.matches(venue.book("ABC"));
    assert.ok(copy.counts.snapshot > 1 && copy.counts.delta < rounds, JSON.stringify(copy.counts));
  });

  test("gives late subscribers the state of channels that have history", async (t) => {
    const { venue, hubs } = await startFeed(t, 2, "", historyOf("x.#", false));
    const first = await follow(t, hubs[0], [BOOK, "x.ticker.abc"]);
    await venue.opened("ABC", "ticker", "book");
    await first.book(BOOK).matches(venue.book("ABC"));
    venue.tell("ticker", "ABC", 1);
    const ticker = await first.first("x.ticker.abc");
    for (const hub of [hubs[0], hubs[1], hubs[1]]) {
      const copy = await followBook(t, hub, venue);
      venue.change("ABC", [["asks", "100.5", `${venue.book("ABC").seq}`]]);
      await Promise.all([copy, first.book(BOOK)].map((book) => book.matches(venue.book("ABC"))));
      assert.deepEqual(await (await follow(t, hub, ["x.ticker.abc"])).first("x.ticker.abc"), ticker);
    }
  });

  test("makes a quiet book stale after its last change was lost, and then right", async (t) => {
    const { venue, hubs } = await startFeed(t, 2);
    const [near, far] = [await followBook(t, hubs[0], venue), await followBook(t, hubs[1], venue)];
    hubs[1].freeze();
    venue.change("ABC", [["asks", "100.5", "9"]]);
    await near.matches(venue.book("ABC"));
    await until(() => hubs[1].hasSwallowed('"100.5"'), "the change to be lost");
    hubs[1].mend();
    await far.matches(venue.book("ABC"));
    assert.ok(far.counts.stale > 0);
    assert.deepEqual([near.counts.stale, venue.attempts.length], [0, 1]);
  });

  test("moves when its node drains, and again when the next is killed", async (t) => {
    const { venue, hubs } = await startFeed(t, 3);
    const [copy, status] = [await followBook(t, hubs[2], venue), await watchStatus(t, hubs[2], "x")];
    hubs[0].child.kill("SIGTERM");
    await status.reaches("down", /moving to another node/);
    venue.change("ABC", [["asks", "100.5", "9"]]);
    await Promise.all([copy.matches(venue.book("ABC")), status.reaches("live")]);
    assert.deepEqual([copy.counts.stale, venue.attempts.length, venue.links.size], [1, 2, 1]);
    assert.doesNotMatch(hubs[1].output() + hubs[2].output(), /gone silent/);

    await hubs[1].kill();
    await status.reaches("down", /has gone/);
    venue.change("ABC", [["asks", "100.5", "8"]]);
    await Promise.all([copy.matches(venue.book("ABC")), status.reaches("live")]);
    assert.deepEqual([copy.counts.stale, venue.attempts.length, venue.links.size], [2, 3, 1]);
  });

  test("stops while NATS is away, says so on every node, and comes back", async (t) => {
    const { venue, hubs } = await startFeed(t, 2);
    const copies = await Promise.all(hubs.map((hub) => followBook(t, hub, venue)));
    await hubs.nats.kill();
    await until(() => venue.links.size === 0, "the feed to stop");
    for (const hub of hubs) await (await watchStatus(t, hub, "x")).reaches("down", /cluster is unavailable/);
    await until(() => copies.every((copy) => copy.sides && !copy.isLive), "stale books");
    venue.change("ABC", [["asks", "100.5", "9"]]);
    await hubs.nats.start();
    for (const copy of copies) await copy.matches(venue.book("ABC"));
    for (const hub of hubs) await (await watchStatus(t, hub, "x")).reaches("live");
    assert.equal(venue.links.size, 1);
  });

  test("is one demo market, and one replay", async (t) => {
    const trade = (a) => JSON.stringify({ stream: "abc@aggTrade", data: { e: "aggTrade", s: "ABC", a, p: "1", q: "1", T: 1, m: true } });
    const capture = await temporaryFile(t, "a.jsonl", [1, 2, 3].map((id) => `${JSON.stringify({ t: id, ws: trade(id) })}\n`).join(""));
    const feeds = `[[feeds]]\nname = "demo"\nkind = "demo"\n[[feeds]]\nname = "r"\nkind = "binance-spot"\nreplay = "${capture}"\n`;
    const hubs = await startInTurn(t, 2, OPEN + feeds);
    const far = await follow(t, hubs[1], ["demo.trades.*", "r.trades.abc"]);
    assert.deepEqual((await far.first("r.trades.abc", 3)).map(({ id }) => id), ["1", "2", "3"]);
    const [seen] = await (await follow(t, hubs[0], ["demo.trades.btcusdt"])).first("demo.trades.btcusdt");
    assert.deepEqual(await until(() => far.on("demo.trades.btcusdt").find(({ id }) => id === seen.id), "the same trade"), seen);
  });

  test("sends every node's calls from one, and an order once though that node dies", async (t) => {
    const venue = await startBinanceApi(t);
    const hubs = await startInTurn(t, 2, OPEN + feed("spot", "binance-spot", venue));
    const token = await hubs[1].token({ sub: "ann", call: ["spot.*"] });
    const order = async (hub, method, params, headers = { authorization: `Bearer ${token}` }) => {
      const response = await fetch(`${hub.http}/api/call`, { method: "POST", headers, body: JSON.stringify({ method, params }) });
      return { status: response.status, ...(await response.json()) };
    };
    assert.equal((await order(hubs[1], "spot.NewOrder", ORDER)).status, 200);
    await until(() => /trade call done.*caller="ann"/.test(hubs[0].output()), "the audit line");
    assertError(await order(hubs[1], "spot.NewOrder", ORDER, {}), 403, /not allowed/);

    venue.requests.length = 0;
    venue.script.push(() => hubs[0].kill());
    const outcome = await order(hubs[1], "spot.NewOrder", ORDER);
    const [{ params }, ...again] = venue.requests;
    assertError(outcome, 504, new RegExp(`^outcome unknown: .*newClientOrderId "${params.newClientOrderId}"`));
    assertError(await order(hubs[1], "spot.NewOrder", ORDER), 503, /unavailable|no node/);
    assert.deepEqual([again, venue.requests.length], [[], 1]);
    await until(() => /trade call in doubt.*caller="ann"/.test(hubs[1].output()), "the audit line");
  });

  test("opens one account stream for those on any node whose grant spells it out, and again after a move", async (t) => {
    const venue = await startBinanceApi(t);
    const hubs = await startInTurn(t, 3, OPEN + feed("spot", "binance-spot", venue));
    assert.match(await refusalOf(hubs[1], "spot.account.executionReport"), /not allowed/);
    const [token, stranger] = [await hubs[1].token({ sub: "ann", subscribe: ["spot.account.#"] }), await listen(t, hubs[2], "#")];
    const accounts = [];
    for (const hub of hubs.slice(1)) {
      const client = await mqtt.connect(t, hub, { username: "ann", password: token });
      await client.subscribeAsync("spot/account/#");
      accounts.push(client.inbox.items);
      await until(() => mqtt.texts(accounts.at(-1)).some((text) => JSON.parse(text).state === "live"), "a live account");
    }
    const report = async (i) => {
      const event = { e: "executionReport", i };
      (await venue.streams.next()).say({ event });
      await until(() => accounts.every((heard) => mqtt.texts(heard).includes(JSON.stringify(event))), "the report on each node");
    };
    await report(1);
    hubs[0].child.kill("SIGTERM");
    await report(2);
    for (const heard of accounts) {
      const said = mqtt.texts(heard).map((text) => JSON.parse(text)).map(({ state, i }) => i ?? state);
      assert.deepEqual(said.filter(Number.isInteger), [1, 2]);
      assert.ok(said.slice(said.indexOf(1), said.indexOf(2)).includes("down"), `${said}`);
    }
    await hubs[1].publish("marker", "end");
    for (let channel; channel !== "marker"; ) assert.doesNotMatch(({ channel } = await stranger.next()).channel, /account/);
    assert.deepEqual(venue.streams.items, []);
  });
});

describe("a bridge in a cluster", { concurrency: true }, () => {
  test("sends what every node publishes once and in order, through a drain", async (t) => {
    const peer = await startPeer(t);
    const hubs = await startInTurn(t, 3, ACCESS + bridgeOf("b", peer, 'outward = [{ from = "news.#", to = "a" }]'));
    const heard = await listen(t, hubs[2], "b.in.#");
    await until(() => peer.sockets.size === 1, "the bridge");
    for (const socket of peer.sockets) socket.send("hello");
    assert.equal((await heard.next()).data, "hello");

    await hubs[0].publish("b.out.a", "own");
    const publish = async (hub, channel, all) => {
      for (const text of all) {
        assert.ok((await hub.publish(channel, text)).ok);
        if (text === "p30") hubs[0].child.kill("SIGTERM");
      }
    };
    await Promise.all([publish(hubs[1], "b.out.a", texts("p", 150)), publish(hubs[2], "news.a", texts("q", 150)), hubs[0].exited]);
    await hubs[2].publish("news.a", "q150");
    await until(() => ["p149", "q150"].every((text) => peer.received.items.includes(text)), "the last messages");
    const from = (start) => peer.received.items.filter((text) => text.startsWith(start));
    assert.deepEqual([from("o"), from("p"), from("q"), peer.sockets.size], [["own"], texts("p", 150), texts("q", 151), 1]);
  });

  test("answers each node's calls over one connection, also after a move", async (t) => {
    const server = await classicHub(t);
    const hubs = await startInTurn(t, 3, `${ACCESS}[[bridges]]\nname = "b"\nkind = "signalr-classic"\n${server.config()}`);
    const status = await watchStatus(t, hubs[2], "b");
    const echo = async (hub, value) => assert.deepEqual(await call(hub, "Invoke", { method: "Echo", arguments: [value] }), { status: 200, result: [value] });
    await status.reaches("live");
    for (const [place, hub] of hubs.entries()) await echo(hub, place);
    assert.equal((await call(hubs[2], "Invoke", { method: "Fail" })).error.message, "it failed");
    assert.equal((await call(hubs[2], "Unknown", {})).status, 404);
    assert.equal(server.sockets.size, 1);

    hubs[0].child.kill("SIGTERM");
    await status.reaches("down", /moving to another node/);
    await status.reaches("live");
    await echo(hubs[2], "moved");
    assert.deepEqual(server.calls.items.flatMap(([, values]) => values), [0, 1, 2, "moved"]);
  });

  for (const [kind, filter] of Object.entries({ mqtt: "room/#", stomp: "/topic/room.#" })) {
    test(`of the kind ${kind} has each message of a channel that is mapped both ways once, also after a move`, async (t) => {
      const far = await startHub(t);
      const keys = `url = "${far.ws}/${kind}"\nsubscribe = ["${filter}"]
        inward = [{ from = "room.#", to = "chat.#" }]
        outward = [{ from = "chat.#", to = "room.#" }]`;
      const hubs = await startInTurn(t, 3, `${ACCESS}[[bridges]]\nname = "b"\nkind = "${kind}"\n${keys}`);
      const status = await watchStatus(t, hubs[2], "b");
      const listeners = [await listen(t, far, "room.#"), await listen(t, hubs[1], "chat.#"), await listen(t, hubs[2], "chat.#")];
      const bothWays = async (round) => {
        await status.reaches("live");
        for (const [place, [hub, channel]] of [[hubs[1], "chat.a"], [hubs[2], "chat.a"], [far, "room.a"]].entries()) {
          await hub.publish(channel, `${round} ${place}`);
          for (const heard of listeners) assert.equal((await heard.next()).data, `${round} ${place}`);
        }
      };
      await bothWays("before");
      hubs[0].child.kill("SIGTERM");
      await status.reaches("down", /moving to another node/);
      await bothWays("after");
    });
  }

  test("goes on in a durable channel from where a single node, and then its last owner, had come", async (t) => {
    const peer = await startPeer(t);
    const config = ACCESS + historyOf("b.out.#", true) + bridgeOf("b", peer);
    const single = await startHub(t, config);
    await single.publish("b.out.a", "sent");
    assert.equal(await peer.received.next(), "sent");
    await until(async () => /bridge_messages_total\{.*"out".*\} 1/.test(await (await fetch(`${single.http}/metrics`)).text()), "its confirmation");
    peer.stop();
    await single.publish("b.out.a", "left");
    single.child.kill("SIGTERM");
    await single.exited;

    const { hubs, servers, addHub } = await startCluster(t, { hubs: 0, config });
    const file = await temporaryFile(t, "cluster.toml", `${config}[cluster]\nnats_url = "nats://127.0.0.1:${servers[0].port}"\n`);
    const command = ["cluster", "import", "--config", file, "--data-dir", join(single.folder, "data")];
    const importAll = async () => assert.match((await promisify(execFile)(BINARY, command)).stdout, /imported 1 cursors/);
    await importAll();
    peer.start();
    while (hubs.length < 2) await addHub();
    await hubs[1].publish("b.out.a", "shared");
    assert.deepEqual(await peer.received.take(2), ["left", "shared"]);

    hubs[0].child.kill("SIGTERM");
    await hubs[1].publish("b.out.a", "moving");
    await hubs[0].exited;
    await importAll();
    await hubs[1].publish("b.out.a", "moved");
    assert.deepEqual(await peer.received.take(2), ["moving", "moved"]);
  });

  test("keeps a node's messages, within the buffer's bound, through the death of the node that runs it", async (t) => {
    const peer = await startPeer(t);
    peer.stop();
    const hubs = await startInTurn(t, 2, ACCESS + bridgeOf("b", peer, "buffer_bytes = 4096"));
    const accepted = [];
    for (const text of texts("", 500)) {
      const response = await hubs[1].publish("b.out.a", text);
      if (!response.ok) break;
      accepted.push(text);
    }
    assert.match((await (await hubs[1].publish("b.out.a", "more")).json()).error.message, /buffer of the bridge `b` is full/);
    await hubs[0].kill();
    peer.start();
    assert.deepEqual(await peer.received.take(accepted.length), accepted);
  });
});
