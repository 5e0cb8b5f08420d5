"""A made-up Report.sso of three ages, whose fishery discards its young fish and kills half."""

import numpy as np
import pytest

import ccda_dask as ccda
from tests.support import public_data

M, F, WEIGHT, FECUNDITY = 0.2, 0.3, np.array([0.1, 1.0, 3.0]), np.array([0, 0.5, 3.0])
SELECTED, RETAINED = np.array([0.2, 1, 1]), np.array([0, 0.4, 1])
KILLED = RETAINED + (1 - RETAINED) / 2
TOTAL = M + F * SELECTED * KILLED


def catch(numbers, share):
    return (numbers * WEIGHT * F * SELECTED * share / TOTAL * -np.expm1(-TOTAL)).sum()


def report(path, mature_column):
    def row(*cells):
        return " ".join(str(each) for cell in cells for each in np.ravel(cell))

    numbers, series, by_age = np.array([100.0, 80, 200]), [], []
    for year, era in (1999, "VIRG"), (2001, "TIME"), (2002, "TIME"), (2003, "FORE"):
        catches = catch(numbers, KILLED), catch(numbers, RETAINED)
        series.append(row(1, year, era, 1, numbers @ FECUNDITY, *catches, F))
        by_age.append(row(1, 1, 1, year, 1, "B", era, numbers))
        left = numbers * np.exp(-TOTAL)
        numbers = np.array([100, left[0], left[1:].sum()])
    factors = {"Fecund": FECUNDITY, "Asel2": SELECTED, "bodywt": WEIGHT, "sel_nums": SELECTED}
    factors |= {"dead_nums": SELECTED * KILLED, "sel*wt": SELECTED * WEIGHT}
    factors |= {"sel*ret*wt": SELECTED * WEIGHT * RETAINED, "dead*wt": SELECTED * WEIGHT * KILLED}
    tables = {
        "PARAMETERS": ["Num Label Value Parm_StDev", "1 SR_BH_steep 1 _", "2 SR_sigmaR 0.5 _"],
        "TIME_SERIES": ["Area Yr Era Seas SpawnBio dead(B):_1 retain(B):_1 F:_1", *series],
        "NUMBERS_AT_AGE": ["Area Sex Morph Yr Seas Beg/Mid Era 0 1 2", *by_age],
        "AGE_SELEX": [
            "Factor Fleet Yr Sex 0 1 2",
            *(row(n, 1, 2001, 1, v) for n, v in factors.items()),
        ],
        "Biology_at_age_in_endyr": [f"Seas Sex M {mature_column}", *[row(1, 1, M, 0)] * 3],
    }
    parts = ("\n".join([title, *rows]) for title, rows in tables.items())
    path.write_text("\n\n".join(["#V3.30.20", *parts, "END\n"]))
    return path, series[-1].split()[4:7]


@pytest.mark.parametrize("mature_column", ["Mat_F_wtatage", "Len_Mat"])
def test_a_report_without_mature_weights_gives_its_own_forecast(tmp_path, mature_column):
    path, expected = report(tmp_path / "Report.sso", mature_column)
    with pytest.warns(ccda.CcdaWarning, match="spawning output stands for"):
        (assessment,) = ccda.read_assessments(path)
    found = ccda.project([assessment], f_multiplier=1, years=1).compute()
    ours = [found[name].item() for name in ("spawning_biomass", "dead_catch", "ofl")]
    assert ours == pytest.approx(list(map(float, expected)))
    assert (assessment.doubts, ours[1] > 1.02 * ours[2]) == ({}, True)


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_an_early_3_30_report_agrees_with_3_24_and_empirical_weights_are_read():
    names = "simple_3.30.01", "simple_3.24", "empirical_weights"
    early, older, empirical = (ccda.read_assessments(public_data(f"ss3/{n}"))[0] for n in names)
    found = ccda.project([early, older, empirical], 0.4, years=3).compute()
    biomass = found["spawning_biomass"].squeeze()
    np.testing.assert_allclose(biomass[0], biomass[1], rtol=1e-3)
    np.testing.assert_allclose(biomass[2], found["spawning_output"].squeeze()[2])
    assert (biomass > 0).all()
