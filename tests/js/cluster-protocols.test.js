// The tests of sgc, STOMP and MQTT again, with their clients on different nodes of a cluster.

import { runSplit } from "./support/split.js";

const TURNS = "turns are only nearly even in a cluster";

await runSplit(["crossing", "sgc", "stomp", "stomp-queues", "mqtt", "mqtt-sessions"], {
  // docs/queues.md has these differences, and the cluster's own tests check what holds in their place.
  skipped: {
    "a queue keeps messages until there is a consumer, and then deals them in turn": TURNS,
    "each group gets each message once, and its members take turns": TURNS,
    "persistent messages and durable subscriptions outlive a kill": "a killed node's messages come again after 8 s, behind later ones",
  },
  // They stay on one node, mostly wait for a timer, or repeat another version's long test.
  omitted: [
    /subprotocol|wrong password|a login may be|a refusal|DISCONNECT gets|malformed input/,
    /heart-beats|Keep Alive|without WebSocket|hearing broadcasts|MQTT runs over plain TCP/,
    /grew too old|a queued message ages|an MQTT 3\.1 session/,
  ],
});
