import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchest as te
from tests.support import assert_close
from torchest.inference.bootstrap import samplers

FORMULA = "count ~ x1 + x2 | unit"
ROOT = Path(__file__).parents[2]
KILLED = f"""
import os, signal, sys
import torchest as te
from tests.support import panel
from torchest.inference.bootstrap import run, samplers

draw = samplers.Reweighting.draws
samplers.Reweighting.draws = lambda self, numbers: (
    os.kill(os.getpid(), signal.SIGKILL) if numbers.start == 30 else draw(self, numbers)
)
run.SECONDS_BETWEEN_SAVES = 0
te.fepois({FORMULA!r}, panel()).bootstrap(50, chunk_size=10, checkpoint=sys.argv[1])
"""


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the draws that get computed."""
    numbers, draw = [], samplers.Reweighting.draws
    monkeypatch.setattr(samplers.Reweighting, "draws", lambda s, r: numbers.extend(r) or draw(s, r))
    return numbers


def test_a_killed_run_resumes_to_the_same_result(df, tmp_path, computed):
    path = tmp_path / "draws"
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT, check=False)
    assert killed.returncode == -signal.SIGKILL
    fit = te.fepois(FORMULA, df)
    resumed = fit.bootstrap(50, chunk_size=10, checkpoint=path)
    assert computed == list(range(30, 50))
    assert_close(resumed.draws, fit.bootstrap(50, seed=resumed.seed).draws, rtol=1e-12)
    assert [file.name for file in tmp_path.iterdir()] == ["draws"]


def test_fewer_reps_do_not_shorten_the_file(df, tmp_path, computed):
    fit, path = te.fepois(FORMULA, df), tmp_path / "draws"
    runs = [fit.bootstrap(reps, seed=0, checkpoint=path).draws for reps in (20, 5, 25)]
    assert computed == list(range(25))
    assert runs[2][:5].equals(runs[1])


def test_format_one_still_opens(df, tmp_path, computed):
    path = shutil.copy(ROOT / "tests" / "stored" / "checkpoint_format_1.npz", tmp_path)
    fit = te.fepois(FORMULA, df)
    resumed = fit.bootstrap(12, checkpoint=path)
    assert computed == [8, 9, 10, 11]
    assert_close(resumed.draws, fit.bootstrap(12, seed=5).draws, rtol=1e-7)


@pytest.mark.parametrize(
    ("fit", "arguments", "cause"),
    [
        (lambda df: te.fepois(FORMULA, df.assign(count=df["count"] + (df.index == 3))), {}, "data"),
        (lambda df: te.fepois(FORMULA, df.assign(unit=-df["unit"])), {}, "data"),
        (lambda df: te.fepois(FORMULA + " + year", df), {}, "data"),
        (lambda df: te.feols(FORMULA, df), {}, "model"),
        (lambda df: te.fepois("count ~ x1 | unit", df), {}, "coefficients"),
        (lambda df: te.fepois(FORMULA, df), {"seed": 1}, "seed"),
        (lambda df: te.fepois(FORMULA, df), {"method": "bayesian"}, "method"),
        (lambda df: te.fepois(FORMULA, df), {"cluster": "state"}, "clusters"),
        (lambda df: te.fepois(FORMULA, df), {"strata": "state"}, "strata"),
        (lambda df: te.fepois(FORMULA, df), {"steps": 1}, "steps"),
    ],
)
def test_another_run_is_refused_and_the_file_kept(df, tmp_path, fit, arguments, cause):
    path = tmp_path / "draws"
    te.fepois(FORMULA, df).bootstrap(5, seed=0, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(te.InputError, match=f"other data or another model: it differs in {cause}"):
        fit(df).bootstrap(9, checkpoint=path, **arguments)
    assert path.read_bytes() == before


def test_other_files_are_refused(df, tmp_path):
    fit = te.fepois(FORMULA, df)
    (tmp_path / "notes.txt").write_text("not draws")
    np.savez(tmp_path / "newer.npz", format=2)
    fit.bootstrap(5, checkpoint=tmp_path / "cut")
    (tmp_path / "cut").write_bytes((tmp_path / "cut").read_bytes()[:300])
    messages = {
        "notes.txt": "not a bootstrap",
        "newer.npz": "format 2",
        "cut": "damaged",
        "no/x": "folder",
    }
    for name, message in messages.items():
        with pytest.raises(te.InputError, match=message):
            fit.bootstrap(5, checkpoint=tmp_path / name)
