"""A warning points at the user's line, however deep in the package it arose."""

import linecache

import pytest

import ccda_dask as ccda
from tests.support import EXAMPLES, random_estimates


def lines_of(caught):
    return {linecache.getline(warning.filename, warning.lineno).strip() for warning in caught}


def test_a_readers_warning():
    with pytest.warns(ccda.CcdaWarning, match="survey_log_se") as caught:
        ccda.table_study(EXAMPLES / "simulated-cod" / "cod.csv")
    assert lines_of(caught) == {'ccda.table_study(EXAMPLES / "simulated-cod" / "cod.csv")'}


def test_the_advices_warnings():
    cube = ccda.from_estimates({"ofl": random_estimates(0)})
    with pytest.warns(ccda.CcdaWarning) as caught:
        ccda.advise(cube)
    assert lines_of(caught) == {"ccda.advise(cube)"}


def test_the_warning_of_pending_fits():
    cube = ccda.from_estimates({"ofl": random_estimates(0)})
    cube["status"] = cube["status"].where(cube["replicate"] < 50, int(ccda.Status.PENDING))
    with pytest.warns(ccda.CcdaWarning, match="pending") as caught:
        ccda.decide(cube)
    assert lines_of(caught) == {"ccda.decide(cube)"}
