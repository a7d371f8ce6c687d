"""What the benchmarks share: timing in one run, the number of datasets, and a row of results."""

import math
import time

DATASETS = None  # The runner sets it from --datasets.


def datasets(default):
    """Give the number of datasets of each kind that a calibration should draw."""
    return DATASETS or default


def best(*calls, repeats=5):
    """Give each call's least time in seconds. They take turns, so that they share any load."""
    times = [math.inf] * len(calls)
    for _ in range(repeats):
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            times[k] = min(times[k], time.perf_counter() - start)
    return times


def report(work, detail, ratio, *, at_most=None, at_least=None):
    """Print one row of the table in docs/evidence.md, with the verdict on its target."""
    met = ratio <= at_most if at_least is None else ratio >= at_least
    target = f"at most {at_most}" if at_least is None else f"at least {at_least}"
    print(f"| {work} | {detail} | {ratio:.2f} | {target}{'' if met else ': MISSED'} |", flush=True)
