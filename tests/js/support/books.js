// A client's copy of a book, which checks the promises of `FEED.book.SYMBOL` as it follows them.

import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";

import { until } from "./inbox.js";

export class BookCopy {
  /** How many messages of each type have come. */
  counts = { snapshot: 0, delta: 0, stale: 0 };
  isLive = false;
  #levels = { bids: new Map(), asks: new Map() };
  #seq;
  #read = 0;

  /** `heard` returns the channel's messages so far, parsed. */
  constructor(heard) {
    this.heard = heard;
  }

  /** The book after all that has been heard, best price first. */
  get sides() {
    for (const message of this.heard().slice(this.#read)) this.#apply(message);
    const sorted = (side, sign) => [...this.#levels[side].values()].sort((a, b) => sign * (a[0] - b[0]));
    return { bids: sorted("bids", -1), asks: sorted("asks", 1) };
  }

  /** Resolves once the copy is live and equal to a stand-in's book. */
  async matches(book) {
    await until(() => isDeepStrictEqual(this.sides, book.sides) && this.isLive, "the right book").catch((error) => {
      throw new Error(`${error.message}; heard ${JSON.stringify(this.heard().slice(-6))}`);
    });
  }

  #apply(message) {
    const { type, seq } = message;
    this.#read += 1;
    this.counts[type] += 1;
    if (type === "stale") return (this.isLive = false);
    if (type === "delta") assert.ok(this.isLive && seq === this.#seq + 1, `delta ${seq} after ${this.#seq}`);
    [this.isLive, this.#seq] = [true, seq];
    for (const [side, levels] of Object.entries(this.#levels)) {
      if (type === "snapshot") levels.clear();
      for (const level of message[side]) levels[Number(level[1]) ? "set" : "delete"](Number(level[0]), level);
    }
    if (type === "snapshot") {
      assert.ok(message.bids.every(([price], index, all) => index === 0 || Number(price) < Number(all[index - 1][0])));
      assert.ok(message.asks.every(([price], index, all) => index === 0 || Number(price) > Number(all[index - 1][0])));
    }
  }
}
