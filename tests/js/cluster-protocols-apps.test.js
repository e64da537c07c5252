// The tests of Pusher, SignalR, Dataset, history and RPC again, with their clients on different nodes of a cluster.

import { runSplit } from "./support/split.js";

const PUSHER = ["pusher", "pusher-api", "pusher-presence", "pusher-webhooks"];

await runSplit([...PUSHER, "signalr", "dataset", "history", "history-http", "rpc", "rpc-serving"], {
  // They stay on one node, or mostly wait for a timer.
  omitted: [
    /malformed frames|refused at the start|a bad definition|could never apply|wrong signature|a cached event expires|each fault has|another origin/,
    /streams run both ways|its own invocation|a token opens|shutdown invites|choke on|is pinged|ends with its token|manual's example/,
    /digit for digit|a bad call|the call grant opens|many calls at once|gives its place back|an HTTP endpoint|a browser's EventSource/,
  ],
});
