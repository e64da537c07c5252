"""What the hub takes of the machine, second by second, and whether that stays level."""

import os
import time
from pathlib import Path
from statistics import median, quantiles
from typing import NamedTuple

from run import Run

MEMORY_GROWTH = 0.05
DESCRIPTOR_GROWTH = 10


class Sample(NamedTuple):
    at: float
    megabytes: float
    descriptors: float
    cpu_seconds: float


def sample(pid: int) -> Sample:
    folder = Path("/proc", str(pid))
    # The fields of proc_pid_stat(5), from the third on.
    fields = (folder / "stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
    return Sample(time.monotonic(), megabytes, len(os.listdir(folder / "fd")), ticks / os.sysconf("SC_CLK_TCK"))


def watch(run: Run) -> list[Sample]:
    """Samples until the run ends, and prints a row for each minute."""
    print("Minute  Resident MB (median, most)  Descriptors (median, most)  Hub's cores", flush=True)
    samples = [sample(run.hub.process.pid)]
    row_start = minute = 0
    while run.seconds_left():
        is_last = not run.goes_on_after(1)
        run.hub.check_alive()
        samples.append(sample(run.hub.process.pid))
        if is_last or samples[-1].at - samples[0].at >= 60 * (minute + 1):
            minute += 1
            print_row(minute, samples[row_start:])
            row_start = len(samples) - 1
    return samples


def print_row(minute: int, samples: list[Sample]) -> None:
    at, megabytes, descriptors, cpu_seconds = zip(*samples, strict=True)
    cores = (cpu_seconds[-1] - cpu_seconds[0]) / (at[-1] - at[0])
    memory = f"{median(megabytes):19.1f} {max(megabytes):6.1f}"
    print(f"{minute:6}  {memory}  {median(descriptors):19.0f} {max(descriptors):6}  {cores:11.2f}", flush=True)


def growth(samples: list[Sample]) -> list[str]:
    """Compares the second quarter of the run with the last. The first is the warm-up."""
    quarter = len(samples) // 4
    early, late = floor(samples[quarter : 2 * quarter]), floor(samples[-quarter:])
    memory = f"{early.megabytes:.1f} to {late.megabytes:.1f} MB"
    descriptors = f"{early.descriptors:.0f} to {late.descriptors:.0f}"
    print(f"\nFrom the second quarter to the last: {memory}, and {descriptors} descriptors.\n")
    faults = []
    if late.megabytes > early.megabytes * (1 + MEMORY_GROWTH):
        faults.append(f"memory grew from {memory}")
    if late.descriptors > early.descriptors + DESCRIPTOR_GROWTH:
        faults.append(f"descriptors grew from {descriptors}")
    return faults


def floor(samples: list[Sample]) -> Sample:
    """The lower quartiles: a leak raises those, and a passing backlog does not."""
    return Sample(*(quantiles(values)[0] for values in zip(*samples, strict=True)))
