// Seeded choices and numbered traffic, for tests that kill things.

import { createHash } from "node:crypto";

const IN_FLIGHT = 10;
export const SEED = process.env.WIREHUB_SEED ?? "1";

export const random = (what, below) => createHash("sha256").update(`${SEED} ${what}`).digest().readUInt32BE() % below;

/** A PUBREL that is sent again after a crash may find its identifier released, which is no failure. */
export function unlessReleased(error) {
  if (error.code !== 0x92) throw error;
}

/** Numbered messages of one kind: those that were acknowledged, and what each consumer has had. */
export class Stream {
  sent = 0;
  acknowledged = new Set();
  heard = { present: [], absent: [] };

  /** Keeps `IN_FLIGHT` messages on their way for as long as `isOn`. */
  flow(send, isOn) {
    const next = () => {
      const number = this.sent++;
      send(String(number)).then(() => {
        this.acknowledged.add(number);
        if (isOn()) next();
      });
    };
    for (let lane = 0; lane < IN_FLIGHT; lane++) next();
  }

  missing(consumer) {
    const heard = new Set(this.heard[consumer]);
    return [...this.acknowledged].filter((number) => !heard.has(number));
  }
}
