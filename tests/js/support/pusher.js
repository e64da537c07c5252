// Pusher's own client and server SDK, pointed at a hub.

import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

import Server from "pusher";
import Client from "pusher-js";

import { startHub, TOKENS } from "./hub.js";
import { Inbox, until } from "./inbox.js";
import { openSocket } from "./socket.js";

/** The TOML of one app, whose id, key and secret start with `name`. */
export function appConfig(name = "app", more = "") {
  return `
[[pusher.apps]]
id = "${name}-id"
key = "${name}-key"
secret = "${name}-secret"
${more}
`;
}

export const ANONYMOUS = `${TOKENS}
[auth.anonymous]
subscribe = ["#"]
publish = ["#"]
call = ["#"]
`;

/** Starts a hub with one app, which has the TOML `settings`. */
export async function startApp(t, settings = "") {
  return new App(t, await startHub(t, ANONYMOUS + appConfig("app", settings)));
}

/** The options that point pusher-js at `hub`, and at nothing else. */
export function address(hub) {
  return { wsHost: "127.0.0.1", wsPort: hub.port, forceTLS: false, enabledTransports: ["ws"], cluster: "" };
}

/** An application: its server's `sdk`, and its clients. */
export class App {
  constructor(t, hub, name = "app") {
    Object.assign(this, { t, hub, name, key: `${name}-key` });
    this.sdk = this.sdkWith({});
  }

  sdkWith(options) {
    return new Server({
      appId: `${this.name}-id`,
      key: this.key,
      secret: `${this.name}-secret`,
      host: "127.0.0.1",
      port: this.hub.port,
      encryptionMasterKeyBase64: Buffer.alloc(32, "made up").toString("base64"),
      ...options,
    });
  }

  async get(path, params = {}) {
    return (await this.sdk.get({ path, params })).json();
  }

  /** A connected pusher-js, which is `member` on presence channels and signs in as `user`. */
  async connect({ member, user, sdk = this.sdk } = {}) {
    const client = new Client(this.key, {
      ...address(this.hub),
      channelAuthorization: {
        customHandler: ({ socketId, channelName }, done) =>
          done(null, sdk.authorizeChannel(socketId, channelName, member)),
      },
      userAuthentication: { customHandler: ({ socketId }, done) => done(null, sdk.authenticateUser(socketId, user)) },
    });
    this.t.after(() => client.disconnect());
    client.errors = new Inbox();
    client.connection.bind("error", (error) => client.errors.push(error.data ?? error));
    await new Promise((resolve) => client.connection.bind("connected", resolve));
    // pusher-js closes a socket that the server has closed, whose timer then keeps Node alive for 30 s.
    const { socket } = client.connection.connection.transport;
    this.t.after(() => clearTimeout(socket._closeTimer));
    return client;
  }

  /** A bare WebSocket that has been greeted. `next` gives a parsed frame. */
  async connectBare() {
    const bare = await openSocket(this.t, `${this.hub.ws}/app/${this.key}?protocol=7`);
    const next = async () => JSON.parse(await bare.frames.next());
    const send = (event, data) => bare.socket.send(JSON.stringify({ event, data }));
    return { ...bare, next, send, id: JSON.parse((await next()).data).socket_id };
  }
}

/** Resolves to the channel, whose `events` collects `[name, data]`; rejects if the hub refuses. */
export function subscribe(client, name) {
  const channel = client.subscribe(name);
  channel.events = new Inbox();
  return new Promise((resolve, reject) => {
    channel.bind_global((event, data) => {
      if (event === "pusher:subscription_succeeded") resolve(channel);
      else if (event === "pusher:subscription_error") reject(Object.assign(new Error(data.error), data));
      else channel.events.push([event, data]);
    });
  });
}

/** Serves `handle(request, body, response)` on loopback until the test ends; resolves to the URL. */
export async function serve(t, handle) {
  const server = createServer(async (request, response) => handle(request, await text(request), response));
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

export async function enter(app, user_id, user_info) {
  return subscribe(await app.connect({ member: { user_id, user_info } }), "presence-room");
}

/** Resolves once the user's own channel is subscribed. */
export async function signIn(app, user) {
  const client = await app.connect({ user });
  Object.assign(client, { direct: new Inbox(), watched: new Inbox() });
  client.user.bind("note", client.direct.push);
  client.user.watchlist.bind_global((name, event) => client.watched.push([name, event.user_ids]));
  client.signin();
  await until(() => client.user.serverToUserChannel?.subscribed, "the sign-in");
  return client;
}
