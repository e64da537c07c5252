"""Mixed traffic against one hub, which must lose nothing and must not grow."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import bystanders
import crowds
import returning
import usage
from hub import Fault, Hub
from run import Run


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("minutes", nargs="?", type=int, default=20, help="how long to run (default: 20)")
    parser.add_argument("--binaries", type=Path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.minutes < 1:
        parser.error("it runs for at least one minute")
    binary, harness = (options.binaries.resolve() / name for name in ("wirehub", "wirehub-load"))
    if not (binary.is_file() and harness.is_file()):
        parser.error(f"{options.binaries} lacks the binaries: run `cargo build --release`, or set WIREHUB_BINARIES")

    folder = Path(tempfile.mkdtemp(prefix="wirehub-soak-"))
    run = Run(Hub(binary, folder), harness, options.minutes * 60)
    try:
        soak(run)
    except Fault as fault:
        run.faults.append(str(fault))
    except KeyboardInterrupt:
        run.faults.append("interrupted")
    finally:
        run.hub.process.kill()

    for what, count in sorted(run.checked.items()):
        print(f"{count:12,} {what}")
    if run.faults:
        print("\nFailed:", *run.faults, f"The hub's log and data are in {folder}", sep="\n  ")
        return 1
    shutil.rmtree(folder)
    print("\nPassed: nothing was lost, doubled or out of order, and the hub did not grow.")
    return 0


def soak(run: Run) -> None:
    run.hub.await_ports()
    for traffic in (crowds, returning, bystanders):
        traffic.start(run)
    samples = usage.watch(run)
    is_whole = not run.faults
    for thread in run.threads:
        thread.join()
    if is_whole:
        run.faults += usage.growth(samples)
    run.hub.stop()


sys.exit(main())
