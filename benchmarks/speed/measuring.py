"""Time jobs in turn, so that all of them meet the same machine."""

import statistics
import time
from dataclasses import dataclass

import numpy as np

import cpit_xr

N_MEMBERS, N_CASES = 50, 1204  # Members, and cases in each of the three splits.
LEVELS = np.arange(1, 20) / 20


@dataclass(frozen=True)
class Row:
    work: str
    detail: str
    figure: float
    target: str = ""

    def __str__(self):
        return f"{self.work:<50}{self.figure:>9.3g}  {self.target:<9}{self.detail}"


def alternate(jobs, repeats, clock=time.process_time):
    """Run each job once to warm up, then in turn; return median seconds and the first answers."""
    answers = {name: job() for name, job in jobs.items()}
    seconds = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = clock()
            job()
            seconds[name].append(clock() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}, answers


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def lazy_pairs(n_lat, n_lon, n_cases=N_CASES, n_members=N_MEMBERS, variable="temperature"):
    """Return synthetic pairs whose three splits follow one another."""
    sizes = {"n_time": 3 * n_cases, "n_member": n_members, "n_lat": n_lat, "n_lon": n_lon}
    return cpit_xr.synthetic_pairs(variable, **sizes).cpit.split(how="chronological")


def third(pairs, number):
    length = pairs.sizes["time"] // 3
    return pairs.isel(time=slice(number * length, (number + 1) * length))
