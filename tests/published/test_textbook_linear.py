"""Systems and test statistics printed in chapters 4 to 9 of Wooldridge (2002)."""

import json
from pathlib import Path

import pytest

import torchest as te
from tests.published.test_textbook_regressions import fit_example
from tests.support import assert_all_printed, assert_printed, textbook_data

FRINGE = json.loads(Path(__file__).with_name("textbook_fringe.json").read_text())


def test_wages_and_fringe_benefits():
    fit = te.sur(FRINGE["formula"], textbook_data("fringe"), vcov="iid", ssc=te.ssc())
    assert fit.nobs == 616
    assert_all_printed(fit.coef(), FRINGE["coef"])
    assert_all_printed(fit.se(), FRINGE["se"])
    assert_printed(fit.tstat()["hrbens:union"], "7.5")
    assert_printed(fit.resid().corr().iloc[0, 1], "0.32")
    restrictions = "hrearn:married, hrearn:white, hrbens:married, hrbens:white"
    for test in (fit.wald(restrictions), fit.distance(restrictions, form="F")):
        assert_printed(test.statistic, "1.83")
        assert_printed(test.pvalue, "0.121")
        assert (test.df, test.df_denominator) == (4, 1206)


def test_labour_supply_and_wage_offer_as_a_system():
    fit = te.system_iv(
        [
            "hours ~ lwage + educ + age + kidslt6 + kidsge6 + nwifeinc",
            "lwage ~ hours + educ + exper + expersq",
        ],
        textbook_data("mroz"),
        instruments="educ + age + kidslt6 + kidsge6 + nwifeinc + exper + expersq",
        method="2sls",
        vcov="iid",
        ssc=te.ssc(),
    )
    assert_all_printed(fit.coef(), {"hours:lwage": "1544.82", "lwage:hours": "0.00016"})
    assert_all_printed(fit.se(), {"hours:lwage": "480.74", "lwage:hours": "0.00022"})
    assert_printed(fit.first_stage()["lwage:hours"].pvalue, "0.0009")


def test_endogeneity_of_education():
    row = te.spec.endogeneity(fit_example("ex5.3")).estimates.loc["resid(educ)"]
    assert_all_printed(row, {"Estimate": "0.047", "t value": "1.65"})
    fit = te.control_function(fit_example("ex5.3")._fitted.formula, textbook_data("mroz"))
    assert_all_printed(fit.coef(), {"educ": "0.080", "resid(educ)": "0.047"})
    test = te.spec.endogeneity(fit_example("ex6.2b"))
    assert_printed(test.statistic, "0.54")
    assert_printed(test.pvalue, "0.581")


@pytest.mark.parametrize(
    ("name", "df", "printed"),
    [
        ("ex5.3", 2, {"r2": "0.0026", "statistic": "1.11", "robust": "1.04"}),
        ("ex9.5b", 1, {"r2": "0.002", "pvalue": "0.355"}),
        ("ex9.6a", 3, {"r2": "0.0061", "statistic": "2.61", "pvalue": "0.456"}),
    ],
)
def test_overidentification(name, df, printed):
    fit = fit_example(name)
    test = fit.overid()
    assert test.df == df
    found = {"r2": test.statistic / fit.nobs, "robust": fit.overid("hansen").statistic}
    assert_all_printed(vars(test) | found, printed)


def test_degrees_of_freedom_after_2sls():
    first, joint = (
        fit_example("ex5.3").first_stage()["educ"],
        fit_example("ex5.4").wald("kidslt6, kidsge6"),
    )
    assert (first.df, first.df_denominator, joint.df, joint.df_denominator) == (3, 422, 2, 422)


def test_lm_test_of_age_and_children():
    fit = te.feols("lwage ~ exper + expersq + educ", textbook_data("mroz"))
    added = "age + kidslt6 + kidsge6"
    classical = te.spec.omitted_variables(fit, added, form="classical")
    assert_printed(classical.statistic / fit.nobs, "0.0017")
    assert_printed(classical.pvalue, "0.87")
    robust = te.spec.omitted_variables(fit, added)
    assert_printed(robust.statistic, "0.51")
    assert_printed(robust.pvalue, "0.92")


def test_reset_of_the_wage_equation():
    """The book's statistic is N times its rounded R-squared, so only that is compared."""
    fit = fit_example("ex4.3a")
    assert_printed(te.spec.reset(fit, form="classical").statistic / fit.nobs, "0.0004")
