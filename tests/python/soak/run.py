"""What the soak's threads share."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from hub import Hub


class Run:
    def __init__(self, hub: Hub, harness: Path, seconds: float) -> None:
        self.hub = hub
        self.harness = harness
        self.ends_at = time.monotonic() + seconds
        self.checked: Counter[str] = Counter()
        self.faults: list[str] = []
        self.threads: list[threading.Thread] = []

    def seconds_left(self) -> float:
        return 0 if self.faults else max(0, self.ends_at - time.monotonic())

    def goes_on_after(self, pause: float) -> bool:
        time.sleep(min(pause, self.seconds_left()))
        return self.seconds_left() > 0

    def start(self, name: str, work: Callable[[], None]) -> None:
        """Does `work` on a thread. Whatever it raises fails the soak."""

        def guarded() -> None:
            try:
                work()
            except Exception as error:  # noqa: BLE001
                self.faults.append(f"{name}: {type(error).__name__}: {error}")

        thread = threading.Thread(target=guarded, daemon=True)
        self.threads.append(thread)
        thread.start()
