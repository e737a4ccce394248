"""Times programs on the same work, and prints each one's time as a multiple of torchest's."""

import time
from collections import defaultdict

import pytest

import torchest
from tests import device_option

TIMES = defaultdict(dict)
NOTES = []


def pytest_addoption(parser):
    device_option.add_option(parser)


def pytest_configure(config):
    device_option.use(config.getoption("device"))


@pytest.fixture
def timed(benchmark, request):
    """`timed(work, program, call)` gives the result; the best time is multiplied by `scale`."""

    def run(work, program, call, rounds=7, scale=1.0):
        if benchmark.stats is not None:  # The fixture serves one call a test; time the rest here.
            seconds = []
            for _ in range(rounds):
                start = time.perf_counter()
                result = device_option.waiting(call)()
                seconds.append(time.perf_counter() - start)
            TIMES[work][program] = scale * min(seconds)
            return result
        benchmark.group = work
        # The first call on a GPU compiles and checks its kernels.
        on_gpu = request.config.getoption("device") == "cuda" and program.startswith("torchest")
        result = benchmark.pedantic(
            device_option.waiting(call), rounds=rounds, warmup_rounds=int(rounds > 1 or on_gpu)
        )
        TIMES[work][program] = scale * benchmark.stats["min"]
        return result

    return run


@pytest.fixture
def note():
    """Add a line to the closing report."""
    return NOTES.append


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("best times, and multiples of torchest's")
    for work, times in TIMES.items():
        ours = times.get("torchest")
        cells = (
            f"{name} {seconds:.3g} s"
            + (f" ({seconds / ours:.2f}x)" if ours and name != "torchest" else "")
            for name, seconds in times.items()
        )
        terminalreporter.write_line(f"{work}: {', '.join(cells)}")
    for line in [*NOTES, *str(torchest.info()).splitlines()]:
        terminalreporter.write_line(line)
