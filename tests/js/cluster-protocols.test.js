// The protocols' own tests again, with their clients on different nodes of a cluster.

import "./support/split.js";

for (const name of (process.env.SPLIT ?? "crossing").split(",")) await import(`./${name}.test.js`);
