// The hub's HTTP API. The token travels only in a header, and is kept only for this tab.
const TOKEN_KEY = "wirehub.token";
const PATIENCE_MS = 15_000;
/** The hub has answered, with an error. */
export class Refusal extends Error {
    status;
    constructor(status, message) {
        super(message);
        this.status = status;
    }
}
export const token = {
    get: () => sessionStorage.getItem(TOKEN_KEY),
    set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
    forget: () => sessionStorage.removeItem(TOKEN_KEY),
};
/** Empty parameters are left out. */
export async function get(path, parameters = {}) {
    const given = Object.entries(parameters).filter((pair) => Boolean(pair[1]));
    const response = await request(given.length > 0 ? `${path}?${new URLSearchParams(given)}` : path, {});
    return (await response.json());
}
export async function send(method, path, body) {
    await request(path, { method, body: body && JSON.stringify(body) });
}
/**
 * Calls `hear` for each message until `signal`, and rejects with the reason if the stream ends sooner.
 * It is not an EventSource, which could carry the token only in its URL.
 */
export async function listen(channels, signal, hear, onOpen) {
    try {
        const query = new URLSearchParams(channels.map((channel) => ["channel", channel]));
        const { body } = await request(`subscribe?${query}`, { signal });
        onOpen?.();
        const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
        let rest = "";
        for (let piece = await reader?.read(); piece?.value !== undefined; piece = await reader?.read()) {
            const events = (rest + piece.value).split("\r\n\r\n");
            rest = events.pop() ?? "";
            for (const event of events)
                readEvent(event, hear);
        }
        throw new Error("The stream has ended.");
    }
    catch (error) {
        if (!signal.aborted)
            throw error instanceof TypeError ? unreachable() : error;
    }
}
/** Runs `task` now, and `intervalMs` after each run, until `signal`. A hidden tab asks the hub nothing. */
export function poll(signal, intervalMs, task) {
    const run = async () => {
        if (signal.aborted)
            return;
        if (!document.hidden)
            await task();
        setTimeout(() => void run(), intervalMs);
    };
    void run();
}
function readEvent(event, hear) {
    const lines = event.split("\r\n").filter((line) => line.startsWith("data:"));
    if (lines.length === 0)
        return;
    const content = JSON.parse(lines.map((line) => line.slice("data:".length)).join("\n"), keepDigits);
    if ("error" in content)
        throw new Error(content.error.message);
    hear(content);
}
/** Lets a number that JavaScript would round be shown again as it was sent, in browsers that can. */
function keepDigits(_key, value, context) {
    const { rawJSON } = JSON;
    const source = typeof value === "number" ? context?.source : undefined;
    return rawJSON && source && source !== JSON.stringify(value) ? rawJSON(source) : value;
}
async function request(path, options) {
    const bearer = token.get();
    const headers = bearer ? { authorization: `Bearer ${bearer}` } : undefined;
    // Relative, so that the console works under a proxy's prefix.
    const response = await fetch(`api/${path}`, { headers, signal: AbortSignal.timeout(PATIENCE_MS), ...options }).catch(() => {
        throw unreachable();
    });
    if (response.ok)
        return response;
    const body = (await response.json().catch(() => null));
    throw new Refusal(response.status, body?.error?.message ?? `The answer was HTTP ${response.status}.`);
}
function unreachable() {
    return new Error("The hub cannot be reached.");
}
