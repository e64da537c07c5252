// The bridges that are one WebSocket, in the suite that every kind passes.

import { compliance, listen } from "./support/bridges.js";
import { OPEN } from "./support/hub.js";
import { Inbox } from "./support/inbox.js";
import { SECRET, classicHub, cometNode, discord, farHub, hasBearer, secretOf, standIn } from "./support/links.js";
import { App } from "./support/pusher.js";

const secret = "made-up-secret";

/** A second hub, and what is published on its channel `out`. */
async function hubThatListens(t, config) {
  const received = new Inbox();
  const far = await farHub(t, config, async (hub) => {
    const events = await listen(t, hub, "out");
    Object.defineProperty(received, "items", { get: () => events.items.map(({ data }) => data) });
  });
  return { far, peer: { received, stop: far.stop, start: far.start, keeps: true, secret } };
}

const STARTS = {
  async websocket(t) {
    const received = new Inbox();
    const accept = (socket) => socket.on("message", (frame) => received.push(`${frame}`));
    const server = await standIn(t, { admits: hasBearer, accept });
    return {
      ...server,
      config: ({ wrongPassword }) => `url = "${server.ws}"\nheaders = { Authorization = "Bearer ${secretOf(wrongPassword)}" }`,
      send: (text) => server.sockets.forEach((socket) => socket.send(text)),
      ...{ received, inName: "message", outName: "any", cause: /401/, keeps: true, secret },
    };
  },

  async pusher(t) {
    const { far, peer } = await hubThatListens(t, OPEN.replace("app-secret", SECRET));
    return {
      ...peer,
      config: ({ wrongPassword }) =>
        `url = "${far.ws}/app/app-key"\napp_id = "app-id"\nsecret = "${secretOf(wrongPassword)}"\nsubscribe = ["private-in"]`,
      send: (text) => new App(t, far.hub).sdkWith({ secret: SECRET }).trigger("private-in", "said", text),
      ...{ inName: "private-in", outName: "out", cause: /signature/ },
    };
  },

  async signalr(t) {
    const { far, peer } = await hubThatListens(t, OPEN);
    const token = await far.hub.token({ subscribe: ["in"], publish: ["out"] });
    return {
      ...peer,
      config: ({ wrongPassword }) => `url = "${far.http}/signalr"\ntoken = "${wrongPassword ? secret : token}"\nsubscribe = ["in"]`,
      send: (text) => far.hub.publish("in", text),
      textOf: ([, data]) => data,
      publish: (hub, _token, text) => hub.publish("b.out.Publish", ["out", text]),
      ...{ inName: "message", outName: "Publish", cause: /401/ },
    };
  },

  async "signalr-classic"(t) {
    const received = new Inbox();
    const server = await classicHub(t, (_method, [text]) => received.push(text));
    return {
      ...server,
      send: (text) => server.push("said", text),
      textOf: ([text]) => text,
      ...{ received, inName: "said", outName: "Say", cause: /401/, keeps: true, secret },
    };
  },

  async discord(t) {
    const server = await discord(t);
    return {
      ...server,
      send: (content) => server.dispatch("MESSAGE_CREATE", { content }),
      textOf: ({ content }) => content,
      ...{ inName: "MESSAGE_CREATE", outName: "42", cause: /4004.*token is wrong/, secret },
    };
  },

  async cometbft(t) {
    const node = await cometNode(t);
    return {
      ...node,
      config: (options) => `${node.config(options)}trading = true\nsubscribe = ["Tx"]`,
      send: (text) => node.subscriptions.items.at(-1).emit(text),
      textOf: ({ data }) => data.value,
      ...{ inName: "Tx", outName: "broadcast_tx_sync", cause: /401/, keeps: true, secret },
    };
  },
};

compliance(...Object.entries(STARTS).map(([kind, start]) => ({ kind, start })));
