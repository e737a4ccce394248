"""Separated rows against a linear program, on many more designs than the tests use."""

import pytest

from tests.models.test_separation import check_against_program


@pytest.mark.parametrize("family", ["poisson", "logit", "probit"])
def test_four_hundred_designs(family):
    for seed in range(400):
        check_against_program(seed, family)
