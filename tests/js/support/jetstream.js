// What JetStream holds on file, as JSON that people can read, and back.

import assert from "node:assert/strict";

import { connect, headers } from "@nats-io/transport-node";

const escape = (bytes) => bytes.toString("latin1").replace(/[^ -~]|[%"\\]/g, (byte) => `%${Buffer.from(byte, "latin1").toString("hex")}`);
const unescape = (text) => Buffer.from(text.replace(/%(..)/g, (_, hex) => String.fromCharCode(parseInt(hex, 16))), "latin1");

/** Resolves to `{ nats, api(verb, question) }`: a client of `server`, and JetStream's API through it. */
export async function openJetStream(t, server) {
  const nats = await connect({ servers: `127.0.0.1:${server.port}`, reconnect: false });
  t.after(() => nats.close());
  const ask = async (subject, payload, options) => {
    const answer = (await nats.request(subject, payload, { timeout: 30_000, ...options })).json();
    assert.equal(answer.error, undefined);
    return answer;
  };
  return { nats, ask, api: (verb, question) => ask(`$JS.API.${verb}`, question && JSON.stringify(question)) };
}

/** Each stream's configuration, consumers and messages. A message is `[sequence, subject, payload, lifetime?]`. */
export async function dump({ api }) {
  const streams = [];
  for (const { config, state } of (await api("STREAM.LIST")).streams.filter(({ config }) => config.storage === "file")) {
    const messages = [];
    while (messages.length < state.messages) {
      const next = { seq: (messages.at(-1)?.[0] ?? 0) + 1, next_by_subj: ">" };
      const { seq, subject, data = "", hdrs = "" } = (await api(`STREAM.MSG.GET.${config.name}`, next)).message;
      const lifetime = atob(hdrs).match(/^Nats-TTL: (\w+)/m)?.slice(1) ?? [];
      messages.push([seq, subject, escape(Buffer.from(data, "base64")), ...lifetime]);
    }
    const listed = (await api(`CONSUMER.LIST.${config.name}`)).consumers;
    const consumers = listed.map(({ config, num_ack_pending }) => ({ config, unacknowledged: num_ack_pending }));
    streams.push({ config, consumers, lastSequence: state.last_seq, messages });
  }
  return streams;
}

/** Makes what `dump` gave. Records name each other by sequence, so each gets the one that it had. */
export async function load({ nats, ask, api }, streams) {
  for (const { config, consumers, lastSequence, messages } of streams) {
    const [bySequence, first] = [new Map(messages.map(([sequence, ...rest]) => [sequence, rest])), messages[0]?.[0] ?? lastSequence + 1];
    await api(`STREAM.CREATE.${config.name}`, { ...config, first_seq: first });
    for (let sequence = first; sequence <= lastSequence; sequence++) {
      const [subject, payload, lifetime] = bySequence.get(sequence) ?? [config.subjects[0].replace(">", "filler"), ""];
      const options = { headers: headers() };
      if (lifetime) options.headers.set("Nats-TTL", lifetime);
      assert.equal((await ask(subject, unescape(payload), options)).seq, sequence);
      if (!bySequence.has(sequence)) await api(`STREAM.MSG.DELETE.${config.name}`, { seq: sequence, no_erase: true });
    }
    for (const { config: consumer, unacknowledged } of consumers) {
      const name = `${config.name}.${consumer.durable_name}`;
      await api(`CONSUMER.CREATE.${name}`, { stream_name: config.name, config: consumer });
      const pull = () => nats.request(`$JS.API.CONSUMER.MSG.NEXT.${name}`, "1", { timeout: 30_000, noMux: true });
      for (const { reply } of await Promise.all(Array.from({ length: unacknowledged }, pull))) await nats.request(reply, "-NAK", { timeout: 30_000 });
    }
  }
}
