"""Starts the real binary for a test."""

import os
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import pytest

BINARY = os.environ.get("WIREHUB_BINARY", Path(__file__).parents[2] / "target/debug/wirehub")
PATIENCE = 60

CONFIG = """
[auth.anonymous]
subscribe = ["#"]
publish = ["#"]

[stomp]
tcp_listen = "127.0.0.1:0"

[mqtt]
tcp_listen = "127.0.0.1:0"
"""


class Hub:
    """A hub on free loopback ports, whose store stays when it is started again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.process: subprocess.Popen[bytes] | None = None
        self.ports: dict[str, int] = {}

    def start(self, mqtt_settings: str = "") -> None:
        self.kill()
        (self.folder / "wirehub.toml").write_text(CONFIG + mqtt_settings)
        log = self.folder / "log"
        command = [BINARY, "serve", "--config", "wirehub.toml", "--listen", "127.0.0.1:0"]
        with log.open("w") as output:
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=output, stderr=output)
        self.ports = {}
        deadline = time.monotonic() + PATIENCE
        while len(self.ports) < 3:
            time.sleep(0.005)
            text = log.read_text()
            assert self.process.poll() is None and time.monotonic() < deadline, text
            found = re.findall(r"(\w+) (?:is )?listening on (tcp|http)://127\.0\.0\.1:(\d+)\s", text)
            self.ports = {name if scheme == "tcp" else scheme: int(port) for name, scheme, port in found}

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()


@pytest.fixture
def hub(tmp_path: Path) -> Iterator[Hub]:
    hub = Hub(tmp_path)
    try:
        hub.start()
        yield hub
    finally:
        hub.kill()
