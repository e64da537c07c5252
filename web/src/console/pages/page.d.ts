import type { Hub } from "../api.js";
import type { Child } from "../dom.js";

export interface Visit {
  hub: Hub;
  parameters: URLSearchParams;
  /** Aborted when the page is left. */
  signal: AbortSignal;
}

export type Page = (visit: Visit) => Child[];
