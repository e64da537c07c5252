"""The hub under the soak, and the made-up capture that it replays."""

import json
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

PATIENCE = 60
CONFIG = Path(__file__).with_name("wirehub.toml").read_text()


class Fault(Exception):
    """Something that the hub must not do."""


def wait_for(is_so: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not is_so():
        if time.monotonic() > deadline:
            raise Fault(f"gave up waiting for {what}")
        time.sleep(0.05)


class Hub:
    def __init__(self, binary: Path, folder: Path) -> None:
        self.config = folder / "wirehub.toml"
        self.config.write_text(CONFIG)
        (folder / "capture.jsonl").write_text("".join(json.dumps(line) + "\n" for line in capture()))
        token = [binary, "token", "--config", self.config, "--sub", "soak", "--admin", "--ttl", "2592000"]
        self.admin_token = subprocess.check_output(token, text=True).strip()
        self.log = folder / "hub.log"
        with self.log.open("w") as log:
            self.process = subprocess.Popen([binary, "serve", "--config", self.config], stdout=log, stderr=log)
        self.ports: dict[str, int] = {}
        self.reloads = 0

    def await_ports(self) -> None:
        def are_known() -> bool:
            self.check_alive()
            found = re.findall(r"(\w+) (?:is )?listening on (tcp|http)://127\.0\.0\.1:(\d+)\s", self.log.read_text())
            self.ports = {name if scheme == "tcp" else scheme: int(port) for name, scheme, port in found}
            return len(self.ports) == 3

        wait_for(are_known, "the hub to listen")

    def url(self, scheme: str, path: str = "") -> str:
        return f"{scheme}://127.0.0.1:{self.ports['http']}{path}"

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            raise Fault(f"the hub ended with {self.process.returncode}")

    def reload(self) -> None:
        self.reloads += 1
        self.config.write_text(CONFIG.replace("subscriptions = 1000", f"subscriptions = {1000 + self.reloads}"))
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log.read_text().count("reloaded the configuration") == self.reloads, "a reload")

    def stop(self) -> None:
        self.process.terminate()
        if code := self.process.wait(PATIENCE):
            raise Fault(f"the hub answered SIGTERM with exit code {code}")
        if trouble := re.search(r".*(ERROR|panicked).*", self.log.read_text()):
            raise Fault(f"the hub logged: {trouble[0]}")


def capture() -> Iterator[dict[str, object]]:
    """Ten seconds of one symbol's trades and book, as Binance would send them."""

    def frame(at: int, stream: str, **data: object) -> dict[str, object]:
        return {"t": at, "ws": json.dumps({"stream": f"madeup@{stream}", "data": {"E": at, "s": "MADEUP", **data}})}

    yield {"t": 0, "open": "/stream"}
    bids, asks = ([[str(1000 + side * step), "1"] for step in range(1, 201)] for side in (-1, 1))
    book = {"lastUpdateId": 1, "bids": bids, "asks": asks}
    for step in range(1, 201):
        at, size = step * 50, str(step % 5)
        levels = {"b": [[str(1000 - step), size]], "a": [[str(1000 + step), size]]}
        yield frame(at, "depth@100ms", e="depthUpdate", U=step, u=step, **levels)
        if step == 1:
            yield {"t": at, "http": "/api/v3/depth?symbol=MADEUP&limit=1000", "body": json.dumps(book)}
        yield frame(at, "aggTrade", e="aggTrade", a=step, p="1000", q="1", T=at, m=False)
