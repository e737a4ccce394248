"""A seeded slice of the Monte Carlo study of GMM."""

import pytest

from tests.models.gmm_study import assert_nominal, study


@pytest.mark.parametrize("design", ["robust", "clustered", "serial", "exponential"])
def test_two_step_gmm_has_its_nominal_properties(design):
    assert_nominal(study(design, 150, 600), 150)
