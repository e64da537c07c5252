// wirehub's client for the sgc and Dataset protocols. The manual is docs/browser-client.md.
const MAX_RETRY_MS = 10_000;
/** After this much silence the hub is asked for a sign of life, and given as long to send one. */
const SILENCE_MS = 30_000;
const MIN_REFRESH_MS = 250;
const MAX_REFRESH_MS = 86_400_000;
/** A refusal or failure. `code` is JSON-RPC's; it is 0 where the hub gave no answer. */
export class HubError extends Error {
    code;
    data;
    name = "HubError";
    constructor(message, code = 0, data) {
        super(message);
        this.code = code;
        this.data = data;
    }
}
/** Connects to the hub at `url`: by default, the one that served this module. */
export function connect(url = new URL("/", import.meta.url), options = {}) {
    return new Hub(new URL(url), options);
}
/** A socket that reconnects, and the requests that are waiting on it. */
class Link {
    base;
    path;
    options;
    state = "connecting";
    /** `reason` is why the last connection ended. */
    onState;
    #socket;
    #pending = new Map();
    #lastId = 0;
    #failures = 0;
    #timer;
    #refreshTimer;
    constructor(base, path, options) {
        this.base = base;
        this.path = path;
        this.options = options;
        void this.#connect();
    }
    /** Ends the connection for good. */
    close(reason = "the client was closed") {
        this.#drop("closed", reason);
    }
    send(frame) {
        if (this.state === "open")
            this.#socket?.send(JSON.stringify({ jsonrpc: "2.0", ...frame }));
    }
    /** Sends `frames` together once connected, and awaits the answer to the last. Never sends twice. */
    request(frames, confirmation) {
        return new Promise((resolve, reject) => {
            if (this.state === "closed")
                throw new HubError("the client is closed");
            const id = String(++this.#lastId);
            const pending = {
                frames: frames.map((frame, index) => JSON.stringify({ jsonrpc: "2.0", ...frame, id: index === frames.length - 1 ? id : undefined })),
                isSent: false,
                confirmation,
                settle: (error, result) => {
                    clearTimeout(timer);
                    this.#pending.delete(id);
                    if (error)
                        reject(error);
                    else
                        resolve(result);
                },
            };
            const timer = setTimeout(() => pending.settle(unanswered(pending, "timed out")), this.options.timeoutMs ?? 60_000);
            this.#pending.set(id, pending);
            if (this.state === "open")
                this.#transmit(pending);
        });
    }
    join(channel, since) {
        return this.request([{ method: "sgc@subscribe", params: { channel, since } }], `sgc@subscribe ${channel}`);
    }
    async #connect() {
        try {
            const { token, WebSocket: Socket = WebSocket } = this.options;
            const url = new URL(this.base.pathname.replace(/\/?$/, "/") + this.path, this.base);
            url.protocol = url.protocol.replace("http", "ws");
            const presented = await (typeof token === "function" ? token() : token);
            if (presented)
                url.searchParams.set("access_token", presented);
            if (this.state === "closed")
                return;
            const socket = (this.#socket = new Socket(url.href));
            socket.onmessage = ({ data }) => this.#hear(JSON.parse(data));
            socket.onclose = ({ reason }) => this.#drop("connecting", reason || "the connection was lost or refused");
            socket.onerror = () => { }; // A close follows.
            if (presented && typeof token === "function")
                this.#refreshBefore(expiryOf(presented), token);
            this.#after(SILENCE_MS, () => this.#drop("connecting", "the hub did not answer"));
        }
        catch (error) {
            this.#drop("connecting", String(error));
        }
    }
    /** Presents a fresh token halfway to `expiry`, and so on. If none is taken, the hub closes and a reconnection follows. */
    #refreshBefore(expiry, token) {
        const socket = this.#socket;
        const refresh = async () => {
            const fresh = await token();
            if (socket === this.#socket)
                await this.request([{ method: "sgc@refresh", params: { token: fresh } }]);
            return expiryOf(fresh);
        };
        const wait = Math.min((expiry - Date.now()) / 2, MAX_REFRESH_MS);
        if (!(wait >= MIN_REFRESH_MS))
            return;
        this.#refreshTimer = setTimeout(() => {
            void refresh().catch(() => expiry).then((next) => socket === this.#socket && this.#refreshBefore(next, token));
        }, wait);
    }
    #hear({ result, error, encoding, id }) {
        this.#after(SILENCE_MS, () => {
            this.send({ method: "sgc@session" });
            this.#after(SILENCE_MS, () => this.#drop("connecting", "the hub has gone silent"));
        });
        if (id !== undefined) {
            const failure = error && new HubError(error.message, error.code, error.data);
            this.#pending.get(id)?.settle(failure, encoding === "json" ? JSON.parse(result) : result);
            this.#failures = 0;
        }
        else if (result) {
            const push = result;
            if (push.method === "sgc@subscribe") {
                const isAnswered = (pending) => pending.confirmation === `${push.method} ${push.channel}`;
                [...this.#pending.values()].find(isAnswered)?.settle(undefined);
            }
            else if (this.state === "open") {
                this.#failures = 0;
                this.receive(push);
            }
            else {
                this.#open();
            }
        }
    }
    #open() {
        const waiting = [...this.#pending.values()];
        this.state = "open";
        this.opened();
        for (const pending of waiting)
            this.#transmit(pending);
        this.onState?.("open", "");
    }
    #transmit(pending) {
        pending.isSent = true;
        for (const frame of pending.frames.splice(0))
            this.#socket?.send(frame);
    }
    #drop(state, reason) {
        if (this.state === "closed")
            return;
        if (this.#socket)
            this.#socket.onmessage = this.#socket.onclose = null;
        this.#socket?.close();
        this.#socket = undefined;
        clearTimeout(this.#refreshTimer);
        this.state = state;
        for (const pending of this.#pending.values()) {
            if (pending.isSent || state === "closed")
                pending.settle(unanswered(pending, reason));
        }
        // At random within a growing window, so that a restarted hub's clients do not return at once.
        const window = Math.min(250 * 2 ** this.#failures++, MAX_RETRY_MS);
        if (state === "closed")
            clearTimeout(this.#timer);
        else
            this.#after(window * (0.5 + Math.random() / 2), () => void this.#connect());
        this.onState?.(state, reason);
    }
    #after(milliseconds, action) {
        clearTimeout(this.#timer);
        this.#timer = setTimeout(action, milliseconds);
    }
}
export class Hub extends Link {
    /** Hears what is broadcast to every client. */
    onBroadcast;
    #followers = new Set();
    #methods = new Map();
    #tables = new Set();
    constructor(url, options = {}) {
        super(url, "sgc", options);
    }
    /** Resolves once the hub has confirmed. The subscription is renewed after each reconnection. */
    async subscribe(pattern, listener, options = {}) {
        const unsubscribe = () => {
            this.#followers.delete(follower);
            if ([...this.#followers].some((other) => other.pattern === pattern))
                return;
            this.send({ method: "sgc@unsubscribe", params: { channel: pattern } });
        };
        const follower = { ...options, pattern, listener, position: options.since, unsubscribe, isConfirmed: false };
        this.#followers.add(follower);
        try {
            await this.#follow(follower);
        }
        catch (error) {
            unsubscribe();
            throw error;
        }
        follower.isConfirmed = true;
        return follower;
    }
    /** Resolves once the hub has accepted it. `keep` is what later subscribers get. */
    async publish(channel, data, options = {}) {
        const queue = options.keep && { last: "queueLevel1", all: "queueLevel2" }[options.keep];
        const payload = data instanceof Uint8Array ? { message: toBase64(data), encoding: "base64" } : { message: data };
        const params = { channel, ...payload, event: options.event, queue, qos: "qosLevel1" };
        await this.request([{ method: "sgc@publish", params }]);
    }
    call(method, params) {
        return this.request([{ method, params }]);
    }
    /** Answers the calls of `method` with what `answer` returns or throws. Resolves to a way to stop. */
    async serve(method, answer) {
        const stop = () => {
            this.#methods.delete(method);
            this.send({ method: "sgc@unregister", params: { name: method } });
        };
        this.#methods.set(method, answer);
        await this.#register(method).catch((error) => {
            stop();
            throw error;
        });
        return stop;
    }
    /** A copy of a table that keeps itself up to date, over a connection of its own. */
    table(name) {
        for (const table of this.#tables)
            if (table.state === "closed")
                this.#tables.delete(table);
        const table = new Table(this.base, name, this.options);
        this.#tables.add(table);
        return table;
    }
    close(reason) {
        for (const table of this.#tables)
            table.close(reason);
        super.close(reason);
    }
    opened() {
        // Single channels first, or a wildcard could bring a new message ahead of those that were missed.
        const known = [...this.#followers].filter((follower) => follower.isConfirmed);
        for (const follower of known.sort((a, b) => Number(isWild(a.pattern)) - Number(isWild(b.pattern)))) {
            this.#follow(follower).then(() => follower.position ?? follower.onGap?.("reconnected with no position to resume from"), (error) => error.code && follower.onGap?.(error.message));
        }
        for (const method of this.#methods.keys())
            this.#register(method).catch(report);
    }
    receive(push) {
        const data = push.encoding === "base64" ? fromBase64(push.message) : push.message;
        if (push.method === "sgc@message")
            this.onBroadcast?.(data);
        if (push.method === "sgc@call")
            void this.#answer(push);
        if (push.method !== "sgc@event")
            return;
        for (const follower of [...this.#followers]) {
            try {
                if (matches(follower.pattern, push.channel))
                    deliver(follower, data, push);
            }
            catch (error) {
                report(error);
            }
        }
    }
    #follow(follower) {
        follower.isResuming = true;
        return this.join(follower.pattern, follower.position);
    }
    #register(name) {
        return this.request([{ method: "sgc@register", params: { name } }]);
    }
    async #answer({ call, name, params, caller }) {
        try {
            const answer = this.#methods.get(name);
            if (!answer)
                throw new HubError(`${name} is no longer served`, -32601);
            const result = (await answer(params, { method: name, caller })) ?? null;
            this.send({ method: "sgc@answer", params: { call, result } });
        }
        catch (thrown) {
            // Only a HubError is meant for the caller's eyes.
            if (!(thrown instanceof HubError))
                report(thrown);
            const { message, code, data } = thrown instanceof HubError ? thrown : new HubError("the method failed", -32603);
            this.send({ method: "sgc@answer", params: { call, error: { code: code || -32000, message, data } } });
        }
    }
}
export class Table extends Link {
    fields = [];
    /** By `keyOf`. A new snapshot replaces the map once it is whole. */
    rows = new Map();
    onChange;
    /** Resolves at the first snapshot, and rejects if the table is closed or refused before that. */
    ready;
    #settle;
    #incoming;
    constructor(url, name, options = {}) {
        super(url, `dataset?plain=true&table=${encodeURIComponent(name)}`, options);
        this.ready = new Promise((resolve, reject) => (this.#settle = { resolve, reject }));
        this.ready.catch(() => { }); // `onState` tells those who do not await it.
    }
    keyOf(row) {
        return JSON.stringify(this.fields.filter((field) => field.keyfield).map((field) => String(row[field.fieldname])));
    }
    /** The row with the key fields of `key`. */
    get(key) {
        return this.rows.get(this.keyOf(key));
    }
    /** Inserts the row, or sets the fields that it names. */
    upsert(row) {
        return this.write([{ upsert: row }]);
    }
    delete(key) {
        return this.write([{ delete: key }]);
    }
    /** Applies all of `writes` or none, and resolves once they are on the hub's disk. */
    async write(writes) {
        const frames = writes.map((write) => {
            const [feed, dataset] = "upsert" in write ? ["update", write.upsert] : ["delete", write.delete];
            return { result: { method: "sgc@dataset", channel: `sgc@dataset@${feed}`, dataset } };
        });
        await this.request(frames.length === 1 ? frames : [{ method: "sgc@transaction" }, ...frames, { method: "sgc@commit" }]);
    }
    close(reason = "the table was closed") {
        this.#settle?.reject(new HubError(reason));
        super.close(reason);
    }
    opened() {
        for (const feed of ["update", "delete"]) {
            this.join(`sgc@dataset@${feed}`).catch((error) => error.code && this.close(error.message));
        }
    }
    receive({ method, channel, metadata, dataset: row }) {
        if (method === "sgc@metadata") {
            this.fields = metadata;
        }
        else if (method === "sgc@dataset@req@records@start") {
            this.#incoming = new Map();
        }
        else if (method === "sgc@dataset@req@records@end" && this.#incoming) {
            [this.rows, this.#incoming] = [this.#incoming, undefined];
            this.#settle?.resolve();
            this.onChange?.({ type: "snapshot" });
        }
        else if (method === "sgc@dataset") {
            const [rows, key] = [this.#incoming ?? this.rows, this.keyOf(row)];
            const [type, old] = [channel === "sgc@dataset@delete" ? "delete" : "upsert", rows.get(key)];
            if (type === "delete")
                rows.delete(key);
            else
                rows.set(key, row);
            if (rows === this.rows)
                this.onChange?.({ type, row, old });
        }
    }
}
function deliver(follower, data, push) {
    if (push.gap) {
        follower.position = undefined;
        return follower.onGap?.(push.gap);
    }
    if (push.offset !== undefined && !isWild(follower.pattern)) {
        // Another subscription's replay can repeat what this one has had.
        const [epoch, offset] = follower.position?.split("-").map(Number) ?? [];
        const step = epoch === push.epoch && offset !== undefined ? push.offset - offset : 1;
        if (step <= 0)
            return;
        // And its messages can overtake those that this one has missed.
        if (step > 1 && follower.isResuming)
            follower.onGap?.("a later message came before those that were missed");
        follower.isResuming = false;
        follower.position = `${push.epoch}-${push.offset}`;
    }
    follower.listener(data, push);
}
function isWild(pattern) {
    return /(^|\.)[*#](\.|$)|\*$/.test(pattern);
}
function matches(pattern, channel) {
    const [wanted, names] = [pattern.split("."), channel.split(".")];
    for (const [index, segment] of wanted.entries()) {
        const name = names[index];
        if (segment === "#")
            return true;
        if (name === undefined)
            return false;
        if (index === wanted.length - 1 && /.\*$/.test(segment))
            return name.startsWith(segment.slice(0, -1));
        if (segment !== "*" && segment !== name)
            return false;
    }
    return wanted.length === names.length;
}
/** In Unix milliseconds, or NaN if `token` is no JWT. */
function expiryOf(token) {
    try {
        const claims = (token.split(".")[1] ?? "").replaceAll("-", "+").replaceAll("_", "/");
        return JSON.parse(atob(claims)).exp * 1000;
    }
    catch {
        return NaN;
    }
}
function unanswered({ isSent }, reason) {
    return new HubError(`${reason}; ${isSent ? "whether the request took effect is unknown" : "the request was not sent"}`);
}
function report(error) {
    console.error("wirehub:", error);
}
function toBase64(bytes) {
    return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}
function fromBase64(text) {
    return Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
}
