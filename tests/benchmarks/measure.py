"""Clocks, memory and tables."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor


def timed(job, runs=3, clock=time.perf_counter):
    """The least of several runs' seconds, and the result."""
    seconds = []
    for _ in range(runs):
        result, began = None, clock()  # frees the last result before the next run
        result = job()
        seconds.append(clock() - began)
    return min(seconds), result


def _megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def _alone(job, arguments, runs):
    warnings.simplefilter("ignore")
    idle = _megabytes()
    seconds, result = timed(lambda: job(*arguments), runs)
    return seconds, _megabytes(), _megabytes() - idle, result


def isolated(job, *arguments, runs=2):
    """In a fresh process: seconds, peak memory in MB, its rise during the job, and the result."""
    # A server started early forks small processes, which inherit none of this one's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_alone, job, arguments, runs).result()


def table(title, header, rows):
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
