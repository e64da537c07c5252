"""The bulk of the traffic: wirehub-load's scenarios, which check every delivery themselves."""

import json
import subprocess
from functools import partial
from typing import Any

from hub import PATIENCE, Fault
from run import Run

PROTOCOLS = ["mqtt", "sgc", "dataset", "stomp", "signalr", "pusher"]
STEADY = {
    **{
        f"published in {protocol}": f"fan-out -s 12 --rate 10 --prefix {protocol} --publish-with {protocol}"
        for protocol in PROTOCOLS
    },
    "beside churn": "churn -s 60 --rate 10 --joins 50 --prefix churn",
    "with history": "channels -s 60 --channels 60 --rate 200 --burst 20 --prefix recent",
    "durable": "fan-out -s 12 --rate 100 --burst 10 --in-flight 100 --prefix durable.load",
    "from the feed": "feed -s 24 --channel venue.trades.madeup,venue.raw.madeup@depth@100ms",
}
# A round sends 16 MB to each, which is well over an outbox and the kernel's buffers together.
SLOW = "slow -s 2 --stalled 6 --size 32000 --rate 50 --prefix slow"
SLOW_SECONDS = 10


def start(run: Run) -> None:
    for name, scenario in STEADY.items():
        run.start(name, partial(load, run, name, scenario, run.seconds_left()))
    run.start("slow consumers", partial(slow_consumers, run))


def slow_consumers(run: Run) -> None:
    while run.seconds_left() > SLOW_SECONDS:
        stalled = load(run, "beside slow consumers", SLOW, SLOW_SECONDS)["stalled"]
        if stalled["disconnected"] < stalled["subscribers"]:
            raise Fault(f"some were not closed: {stalled}")
        run.checked["slow consumers closed"] += stalled["disconnected"]


def load(run: Run, name: str, scenario: str, seconds: float) -> dict[str, Any]:
    options = f"--url {run.hub.url('ws')} -p {','.join(PROTOCOLS)} -d {seconds:.0f}s --timeout {PATIENCE}s --threads 1"
    command = [run.harness, *scenario.split(), *options.split(), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while True:
            try:
                output, errors = process.communicate(timeout=1)
                break
            except subprocess.TimeoutExpired:
                if run.faults:
                    process.kill()
    if not output:
        raise Fault(errors.strip() or "stopped")
    report = json.loads(output)
    if not report["passed"]:
        raise Fault("; ".join(report["failures"]))
    run.checked[f"deliveries {name}"] += report["deliveries"]
    if report["churn"]:
        run.checked["passing connections"] += report["churn"]["count"]
    return report
