// Waiting for things to happen, without guessing how long they take.

import { setTimeout as sleep } from "node:timers/promises";

const PATIENCE_MS = 60_000;

/** Resolves to the first truthy result of `look`. */
export async function until(look, what) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    const found = await look();
    if (found) return found;
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(5);
  }
}

/** Collects what a client receives. To show that something did not come, send a marker after it. */
export class Inbox {
  items = [];
  push = (item) => void this.items.push(item);

  /** Removes and returns the oldest `count` items, once they are there. */
  async take(count) {
    await until(() => this.items.length >= count, `${count} item(s)`).catch((error) => {
      throw new Error(`${error.message}; got ${this.items.length}: ${JSON.stringify(this.items.slice(-5))}`);
    });
    return this.items.splice(0, count);
  }

  async next() {
    return (await this.take(1))[0];
  }
}
