// A private certificate authority, made with openssl, and hubs that serve its certificates.

import { execFile } from "node:child_process";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";

/** `issue(name)` resolves to `{ certificate, key }` in PEM, for 127.0.0.1; `install` puts such a pair in `files`. */
export async function authority(t) {
  const folder = await mkdtemp(join(tmpdir(), "wirehub-tls-"));
  t.after(() => rm(folder, { recursive: true }));
  const make = async (name, flags) => {
    const common = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${name}`;
    await promisify(execFile)("openssl", `${common} -out ${name}.pem -keyout ${name}.key${flags}`.split(" "), { cwd: folder });
    const [certificate, key] = await Promise.all(["pem", "key"].map((end) => readFile(join(folder, `${name}.${end}`), "utf8")));
    return { certificate, key };
  };
  const files = { certificate: join(folder, "chain.pem"), key: join(folder, "key.pem") };
  const leaf = " -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
  const issue = (name) => make(name, leaf);
  const install = (pair) => Promise.all(Object.entries(pair).map(([part, text]) => writeFile(files[part], text)));
  const { certificate: ca } = await make("ca", "");
  await install(await issue("first"));
  const toml = `[tls]\ncertificate = '${files.certificate}'\nkey = '${files.key}'\n`;
  return { ca, caFile: join(folder, "ca.pem"), files, toml, issue, install };
}
