// The hub's HTTP API. The token travels only in a header, and is kept only for this tab.

const TOKEN_KEY = "wirehub.token";
const PATIENCE_MS = 15_000;

export interface Hub {
  version: string;
  isOpen: boolean;
  pusherKey: string | null;
  demoFeed: string | null;
}

export interface List<T> {
  items: T[];
  /** Nodes whose part is missing. */
  unanswered?: string[];
  next?: string | null;
}

/** A message, as `/api/subscribe` gives it. */
export interface Envelope {
  channel: string;
  data: unknown;
  event?: string;
  encoding?: string;
  retained?: boolean;
}

/** The hub has answered, with an error. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export const token = {
  get: (): string | null => sessionStorage.getItem(TOKEN_KEY),
  set: (value: string): void => sessionStorage.setItem(TOKEN_KEY, value),
  forget: (): void => sessionStorage.removeItem(TOKEN_KEY),
};

/** Empty parameters are left out. */
export async function get<T>(path: string, parameters: Record<string, string | undefined> = {}): Promise<T> {
  const given = Object.entries(parameters).filter((pair): pair is [string, string] => Boolean(pair[1]));
  const response = await request(given.length > 0 ? `${path}?${new URLSearchParams(given)}` : path, {});
  return (await response.json()) as T;
}

export async function send(method: "POST" | "DELETE", path: string, body?: object): Promise<void> {
  await request(path, { method, body: body && JSON.stringify(body) });
}

/**
 * Calls `hear` for each message until `signal`, and rejects with the reason if the stream ends sooner.
 * It is not an EventSource, which could carry the token only in its URL.
 */
export async function listen(channels: string[], signal: AbortSignal, hear: (message: Envelope) => void, onOpen?: () => void): Promise<void> {
  try {
    const query = new URLSearchParams(channels.map((channel) => ["channel", channel]));
    const { body } = await request(`subscribe?${query}`, { signal });
    onOpen?.();
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let piece = await reader?.read(); piece?.value !== undefined; piece = await reader?.read()) {
      const events = (rest + piece.value).split("\r\n\r\n");
      rest = events.pop() ?? "";
      for (const event of events) readEvent(event, hear);
    }
    throw new Error("The stream has ended.");
  } catch (error) {
    if (!signal.aborted) throw error instanceof TypeError ? unreachable() : error;
  }
}

/** Runs `task` now, and `intervalMs` after each run, until `signal`. A hidden tab asks the hub nothing. */
export function poll(signal: AbortSignal, intervalMs: number, task: () => Promise<void>): void {
  const run = async (): Promise<void> => {
    if (signal.aborted) return;
    if (!document.hidden) await task();
    setTimeout(() => void run(), intervalMs);
  };
  void run();
}

function readEvent(event: string, hear: (message: Envelope) => void): void {
  const lines = event.split("\r\n").filter((line) => line.startsWith("data:"));
  if (lines.length === 0) return;
  const content = JSON.parse(lines.map((line) => line.slice("data:".length)).join("\n"), keepDigits) as Envelope | { error: Error };
  if ("error" in content) throw new Error(content.error.message);
  hear(content);
}

/** Lets a number that JavaScript would round be shown again as it was sent, in browsers that can. */
function keepDigits(_key: string, value: unknown, context?: { source?: string }): unknown {
  const { rawJSON } = JSON as { rawJSON?: (text: string) => unknown };
  const source = typeof value === "number" ? context?.source : undefined;
  return rawJSON && source && source !== JSON.stringify(value) ? rawJSON(source) : value;
}

async function request(path: string, options: RequestInit): Promise<Response> {
  const bearer = token.get();
  const headers = bearer ? { authorization: `Bearer ${bearer}` } : undefined;
  // Relative, so that the console works under a proxy's prefix.
  const response = await fetch(`api/${path}`, { headers, signal: AbortSignal.timeout(PATIENCE_MS), ...options }).catch(() => {
    throw unreachable();
  });
  if (response.ok) return response;
  const body = (await response.json().catch(() => null)) as { error?: Error } | null;
  throw new Refusal(response.status, body?.error?.message ?? `The answer was HTTP ${response.status}.`);
}

function unreachable(): Error {
  return new Error("The hub cannot be reached.");
}
