"""Sequential moments beside the NumPy reference, and difference GMM beside pydynpd."""

import json
import subprocess
import venv
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import torchest as te
from benchmarks.data import feedback_panel
from benchmarks.dynamic_data import autoregression
from benchmarks.measure import in_new_process
from benchmarks.reference import dynamic as reference

PANEL = ("unit", "year")
HERE = Path(__file__).parent


def sequential(frame):
    fit = te.panel_gmm("y ~ x", frame, panel=PANEL)
    return fit.coef(), fit.se()


def sequential_reference(frame):
    result = reference.panel_gmm(reference.wide(frame, "y"), reference.wide(frame, "x")[..., None])
    return result.coef, np.sqrt(np.diag(result.vcov))


@pytest.mark.parametrize("program", ["torchest", "numpy"])
def test_panel_gmm(timed, program):
    frame = feedback_panel(100_000)
    call = partial(sequential if program == "torchest" else sequential_reference, frame)
    found = timed("panel_gmm, 100,000 units", program, call, rounds=5)
    np.testing.assert_allclose(found, sequential(frame), rtol=1e-7)


def test_panel_gmm_draws(timed):
    """The loop is timed on 30 draws and scaled; torchest's time includes the first fit."""
    frame, work = feedback_panel(5_000), "999 draws of panel_gmm, 5,000 units"
    fit = partial(te.panel_gmm, "y ~ x", frame, panel=PANEL)
    timed(work, "torchest", lambda: fit().bootstrap(999, seed=0, progress=False), rounds=2)
    y, x = reference.wide(frame, "y"), reference.wide(frame, "x")[..., None]
    counts = np.random.default_rng(0).multinomial(5_000, np.full(5_000, 1 / 5_000), 30)

    def loop():
        return [reference.panel_gmm(y.repeat(c, 0), x.repeat(c, 0)).coef for c in counts]

    draws = timed(work, "numpy loop", loop, rounds=2, scale=999 / 30)
    np.testing.assert_allclose(fit().bootstrap(weights=counts).draws, draws, rtol=1e-6)


def prepare_panel_gmm(units):
    return partial(sequential, feedback_panel(units))


def test_panel_gmm_on_a_million_units(note):
    seconds, peak = in_new_process(prepare_panel_gmm, 1_000_000)
    note(f"panel_gmm, 1M units: {seconds:.3g} s, peak extra memory {peak / 1e9:.2f} GB")
    assert peak < 2e9


@cache
def pydynpd_python():
    """pydynpd fails with NumPy 2, so it gets an environment of its own."""
    home = HERE.parent / ".venv-pydynpd"
    python, stamp = home / "bin" / "python", home / ".installed"
    if not stamp.exists():
        venv.create(home, with_pip=True)
        packages = ["pydynpd==0.2.2", "numpy<2", "pandas<3"]
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        stamp.touch()
    return python


def test_arellano_bond(timed, benchmark, note, tmp_path):
    frame, gmm = autoregression(20_000), {"y": (2, None), "x": (1, None)}

    def call():
        fit = te.arellano_bond("y ~ l(y, 1) + x + w", frame, panel=PANEL, gmm=gmm)
        return fit, fit.overid(), [te.spec.serial_correlation(fit, order) for order in (1, 2)]

    work = "arellano_bond, 20,000 units"
    fit, _, _ = timed(work, "torchest", call)
    frame.to_csv(tmp_path / "panel.csv", index=False)
    command = "y L1.y x w | gmm(y, 2:.) gmm(x, 1:.) iv(w) | nolevel"
    arguments = [pydynpd_python(), HERE / "run_pydynpd.py", tmp_path / "panel.csv", command]
    peer = json.loads(subprocess.run(arguments, check=True, capture_output=True).stdout)
    # Timed inside its process, so that starting it and reading the file do not count.
    note(
        f"{work}: pydynpd {peer['seconds']:.3g} s ({peer['seconds'] / benchmark.stats['min']:.1f}x)"
    )
    np.testing.assert_allclose([fit.coef(), fit.se()], [peer["coef"], peer["se"]], rtol=1e-6)
