// What scripts/package makes, unpacked outside the checkout.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdtemp, readFile, rm, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { after, test } from "node:test";
import { promisify } from "node:util";
import { gunzipSync } from "node:zlib";

import { listen } from "./support/bridges.js";
import { BINARY, ROOT, startHub } from "./support/hub.js";

const run = async (command, args, options) => (await promisify(execFile)(command, args, options)).stdout;

const folder = await mkdtemp(join(tmpdir(), "wirehub-packages-"));
after(() => rm(folder, { recursive: true }));
const env = { ...process.env, DPKG_DEB_COMPRESSOR_TYPE: "none", GZIP: "-1" };
const made = await run(join(ROOT, "scripts/package"), ["--binaries", dirname(BINARY), "--out", "."], { cwd: folder, env });
const [tarball, deb] = made.trim().split("\n");

/** `root` has etc/ and lib/, and `prefix` has bin/ and share/. */
async function checkInstallation(t, root, prefix, installedAt) {
  const binary = join(prefix, "bin/wirehub");
  const config = await readFile(join(root, "etc/wirehub/wirehub.toml"), "utf8");
  for (const hub of [await startHub(t, null, { binary }), await startHub(t, config, { binary, env: { WIREHUB_SERVER__DATA_DIR: "data" } })]) {
    assert.match((await (await listen(t, hub, "demo.trades.btcusdt")).next()).data.price, /^\d/);
    const page = await (await fetch(hub.http, { headers: { accept: "text/html" } })).text();
    const script = page.match(/<script[^>]* src="([^"]+)"/)[1];
    assert.equal((await fetch(new URL(script, hub.http))).status, 200);
  }

  for (const name of ["wirehub", "wirehub-load"]) {
    assert.match(await run(join(prefix, "bin", name), ["--version"]), new RegExp(`^${name} \\d`));
    const complete = 'source "$1"; COMP_WORDS=("$2" compl); COMP_CWORD=1; $(complete -p "$2" | grep -o "_wirehub[^ ]*") "$2" compl "$2"; echo "${COMPREPLY[@]}"';
    assert.equal(await run("bash", ["-c", complete, "bash", join(prefix, "share/bash-completion/completions", name), name]), "completions\n");
    assert.ok(existsSync(join(prefix, `share/fish/vendor_completions.d/${name}.fish`)));
  }
  const unit = await readFile(join(root, "lib/systemd/system/wirehub.service"), "utf8");
  assert.ok(unit.includes(`\nExecStart=${installedAt}/bin/wirehub serve\n`), unit);
  assert.match(gunzipSync(await readFile(join(prefix, "share/doc/wirehub/THIRD-PARTY.gz"))).toString(), /==== tokio .*\s+MIT License/);
}

test("the tarball runs the demo feed and the console", async (t) => {
  await run("tar", ["-xzf", tarball, "-C", folder]);
  const root = join(folder, basename(tarball, ".tar.gz"));
  await checkInstallation(t, root, root, "/usr/local");
  assert.ok(existsSync(join(root, "share/doc/wirehub/LICENSE-MIT")));
});

test("the .deb runs the demo feed and the console", { skip: !deb && "dpkg is not installed" }, async (t) => {
  const root = join(folder, "deb");
  await run("dpkg-deb", ["--raw-extract", deb, root]);
  await checkInstallation(t, root, join(root, "usr"), "/usr");
  assert.match(await run("dpkg-deb", ["--field", deb, "Depends"]), /libc6 \(>= /);
  assert.equal(await readFile(join(root, "DEBIAN/conffiles"), "utf8"), "/etc/wirehub/wirehub.toml\n");
  assert.equal((await stat(join(root, "DEBIAN/postinst"))).mode & 0o777, 0o755);
  await run("md5sum", ["--check", "--quiet", "DEBIAN/md5sums"], { cwd: root });
});
