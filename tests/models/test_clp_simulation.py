"""A seeded slice of validation/validate_clp.py."""

from tests.models.clp_samples import SLOPES, simulate
from tests.models.clp_study import assert_sound, study


def test_counts_whose_dispersion_varies_by_unit():
    methods = ["qcmle", "minchi2"]
    table = study(
        lambda seed: simulate("count", 500, seed=seed, keep=0.9),
        {"x1": SLOPES[0]},
        30,
        methods,
        "y ~ x1 + x2 | unit",
    )
    assert (table["found"] == 1).all()
    assert_sound(table, 30)
