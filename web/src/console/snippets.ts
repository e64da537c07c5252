// A short program for each protocol, which subscribes to this hub.

import type { Hub } from "./api.js";

export interface Snippet {
  title: string;
  /** What must be installed, or where it runs. */
  needs: string;
  code: string;
}

export function snippetsFor({ isOpen, pusherKey, demoFeed: feed }: Hub): Snippet[] {
  const url = new URL(".", location.href);
  const http = url.href.replace(/\/$/, "");
  const ws = http.replace(/^http/, "ws");
  const prefix = url.pathname.replace(/\/$/, "");
  const isSecure = url.protocol === "https:";
  const channel = feed ? `${feed}.trades.btcusdt` : "chat.lobby";
  const ifClosed = (text: string): string => (isOpen ? "" : text);
  const table = feed ? [`table=${feed}.table.book.btcusdt`] : [];
  const datasetQuery = [...table, ...(isOpen ? [] : ["access_token=TOKEN"])].join("&");

  const pusher = {
    title: "Pusher",
    needs: "npm install pusher-js",
    code: `import Pusher from "pusher-js";

const pusher = new Pusher(${JSON.stringify(pusherKey)}, {
  wsHost: "${url.hostname}",
  ${isSecure ? "wssPort" : "wsPort"}: ${url.port || (isSecure ? 443 : 80)},
  forceTLS: ${isSecure},${prefix && `\n  wsPath: "${prefix}",`}
  enabledTransports: ["ws"],
  cluster: "",
});
pusher
  .subscribe("${channel}")
  .bind("message", (data) => console.log(data));`,
  };
  return [
    {
      title: "MQTT",
      needs: "npm install mqtt",
      code: `import mqtt from "mqtt";

const url = "${ws}/mqtt";
const client = mqtt.connect(url${ifClosed(`, {\n  username: "me",\n  password: "TOKEN",\n}`)});

client.subscribe("${channel.replaceAll(".", "/")}");
client.on("message", (topic, payload) => {
  console.log(topic, payload.toString());
});`,
    },
    {
      title: "STOMP",
      needs: "npm install @stomp/stompjs",
      code: `import { Client } from "@stomp/stompjs";

const client = new Client({
  brokerURL: "${ws}/stomp",${ifClosed(`\n  connectHeaders: { passcode: "TOKEN" },`)}
});
client.onConnect = () => {
  client.subscribe(
    "/topic/${channel}",
    (message) => console.log(message.body),
  );
};
client.activate();`,
    },
    {
      title: "SignalR",
      needs: "npm install @microsoft/signalr",
      code: `import * as signalR from "@microsoft/signalr";

const hub = new signalR.HubConnectionBuilder()
  .withUrl("${http}/signalr"${ifClosed(`, {\n    accessTokenFactory: () => "TOKEN",\n  }`)})
  .build();

hub.on("message", (channel, data) => {
  console.log(channel, data);
});
await hub.start();
await hub.invoke("Subscribe", "${channel}");`,
    },
    ...(pusherKey === null ? [] : [pusher]),
    {
      title: "sgc",
      needs: "A browser, or Node 22",
      code: `const socket = new WebSocket(
  "${ws}/sgc${ifClosed("?access_token=TOKEN")}",
  "esegece.com",
);
socket.onopen = () => socket.send(JSON.stringify({
  jsonrpc: "2.0",
  method: "sgc@subscribe",
  params: { channel: "${channel}" },
  id: "1",
}));
socket.onmessage = ({ data }) => console.log(data);`,
    },
    {
      title: "Dataset",
      needs: "A browser, or Node 22",
      code: `const url = "${ws}/dataset";
const socket = new WebSocket(
  url${datasetQuery && ` + "?${datasetQuery}"`},
  "dataset.esegece.com",
);
// The rows come unasked. This asks for changes.
socket.onopen = () => {
  for (const change of ["update", "delete"]) {
    socket.send(JSON.stringify({
      method: "sgc@subscribe",
      params: { channel: "sgc@dataset@" + change },
    }));
  }
};
socket.onmessage = ({ data }) => console.log(data);`,
    },
    {
      title: "curl",
      needs: "Server-Sent Events, in a shell",
      code: `curl -NG "${http}/api/subscribe" \\${ifClosed(`\n  -H "Authorization: Bearer TOKEN" \\`)}
  -d "channel=${channel}"`,
    },
  ];
}
