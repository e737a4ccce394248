"""Time and peak memory of a call, in a new process. Linux only."""

import multiprocessing
import re
import time
import warnings
from pathlib import Path

from tests import device_option


def in_new_process(prepare, *arguments, rounds=1):
    """`prepare(*arguments)` returns a call. Gives its best seconds and its peak extra bytes."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure, (prepare, arguments, rounds))


def _measure(prepare, arguments, rounds):
    warnings.simplefilter("ignore")
    device_option.inherit()
    call = device_option.waiting(prepare(*arguments))
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, times = _status("VmRSS"), []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times), _status("VmHWM") - before


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
