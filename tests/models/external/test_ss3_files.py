"""The logic of Stock Synthesis's files, on small ones that need neither SS3 nor public data."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccda_dask as ccda
from ccda_dask.models.external import ss3_bootstrap, ss3_sharing
from ccda_dask.models.external.process import Ended
from ccda_dask.models.external.ss3_data import AGES, INDEX, LENGTHS, parse
from ccda_dask.models.external.ss3_files import Forecast, Starter
from tests.models.external import small_ss3 as small
from tests.plain_models import Mean
from tests.support import ccda_here

ACOUSTIC = ["2002 7 2 900 0.4", "2003 7 2 700 0.4"]


@pytest.fixture
def model(tmp_path):
    def make(name, quantities=None, kind=ccda.StockSynthesis, **options):
        return kind(name, small.folder(tmp_path / name, **options), quantities=quantities)

    return make


@given(st.randoms(use_true_random=False))
def test_bootstrap_rows_are_paired_by_what_they_observe(random):
    def shuffled(rows):
        return random.sample(rows, len(rows))

    given = parse(
        small.data(shuffled(small.SURVEY), (), shuffled(small.LENGTHS), shuffled(small.AGES))
    )
    drawn = parse(ss3_bootstrap.usable_bootstrap(given, parse(small.bootstrap())).text())
    assert {row[0]: row[3] for row in drawn[INDEX]} == {2001: 101, -2002: 55, 2003: 83, 2004: 74}
    assert {row[0]: row[5:] for row in drawn[LENGTHS]} == {
        2001: (50, 2, 3, 7),
        2002: (30, 4, 2, 1),
        -2003: (20, 1, 1, 1),
    }
    assert {row[6]: row[8:] for row in drawn[AGES]} == {1: (11, 4, 1), 2: (12, 0, 6)}
    assert sum(row[3] for row in drawn["catch"]) == 86


def test_a_bootstrap_that_lacks_a_row_or_a_draw_is_refused():
    given = parse(small.data())
    with pytest.raises(ValueError, match="lacks the length compositions of fleet 2 in 2002"):
        ss3_bootstrap.usable_bootstrap(given, parse(small.data(lengths=small.LENGTHS[1:])))
    constant = [f"{year} 7 2 35 0.2" for year in (2001, 2003, 2004)]
    with pytest.raises(ValueError, match="did not redraw the index of fleet 2"):
        ss3_bootstrap.usable_bootstrap(given, parse(small.data(constant)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"catch": 11}, "the catch of 'trawl'"),
        ({"survey": small.SURVEY[1:]}, "the index of 'survey'"),
        ({"ages": small.AGES[1:]}, "the age compositions of 'trawl'"),
        ({"dirichlet": 1}, "the units or error type of the length compositions"),
        ({"spr": 0.4}, "'a' is at F35%, for 2005 to 2006; 'b' is at F40%"),
        ({"years": 5}, "'b' is at F35%, for 2005 to 2009"),
    ],
)
def test_any_other_difference_is_refused_by_name(model, options, words):
    with pytest.raises(ccda.InputError, match=words):
        ccda.StockSynthesis.shared_data([model("a"), model("b", **options)])


def test_models_may_differ_in_order_in_stated_bases_and_in_unused_rows(model):
    meant = {"ofl": "OFLCatch_2005"}
    models = [
        model("a", meant),
        model("b", meant, spr=0.4, survey=small.SURVEY[::-1], lengths=small.LENGTHS[:2]),
    ]
    data = ccda.StockSynthesis.shared_data(models)
    assert json.loads(data["ss3_partial"].item()) == {}
    np.testing.assert_array_equal(data["catch"], [10, 11, 12, 13])
    np.testing.assert_array_equal(data["index"], [[100], [np.nan], [80], [70]])
    with pytest.raises(ccda.InputError, match="'mean' cannot share data"):
        ccda.StockSynthesis.shared_data([*models, Mean()])


def test_a_data_set_that_the_pivot_lacks_is_redrawn_around_its_observed_values(model):
    plain, other = model("plain", ages=()), model("other", cpue=small.CPUE, acoustic=ACOUSTIC)
    observed = ccda.StockSynthesis.shared_data([plain, other])["ss3_partial"].item()
    drawn, rng = (
        ss3_bootstrap.in_place_of(plain._file, parse(small.bootstrap())),
        np.random.default_rng(0),
    )
    files = [
        ss3_sharing.translated(
            other._file, drawn, ss3_sharing.partial_replicate(observed, drawn, rng)
        )
        for _ in range(1500)
    ]
    indices = np.array([each[INDEX] for each in files])
    assert indices[0, :4, 2:4].tolist() == [[3, 83], [3, 101], [3, 55], [3, 74]]
    errors = np.log(indices[:, 4:, 3] / [3, 5, 900, 700]) / [0.25, 0.25, 0.4, 0.4]
    np.testing.assert_allclose([errors.mean(0), errors.std(0)], [[0] * 4, [1] * 4], atol=0.08)
    young = np.array([each[AGES] for each in files])[..., 9]
    np.testing.assert_allclose(young.mean(0), [3, 8], atol=0.15)
    np.testing.assert_allclose(young.var(0), [12 * 3 * 9 / 144, 11 * 8 * 3 / 121], rtol=0.12)
    # As the pivot, the model that has them passes on its own draws.
    again = ss3_sharing.partial_replicate(observed, files[0], rng)
    assert ss3_sharing.translated(other._file, files[0], again) == files[0]
    assert ss3_sharing.translated(plain._file, files[0], again) == drawn


@pytest.mark.parametrize(
    ("f_basis", "f_unit"), [("_abs_F", 1), ("(F)/(Fmsy)", 0.25), ("(F)/(F35%SPR)", 0.2)]
)
def test_a_run_gives_errors_status_and_fits(model, tmp_path, f_basis, f_unit):
    one = model("a", cpue=small.CPUE)
    fit = one.read_run(Ended(small.finished_run(tmp_path / "run", f_basis, f_unit), 0, 60))
    assert (fit.converged, fit.standard_errors["ofl"]) == (True, 15)
    assert fit.parameters["Slope_DEVadd_2002"] == 0.3
    assert "Slope" not in fit.parameters
    found = [fit.quantities[name] for name in ("ofl", "b_bmsy", "f_fmsy")]
    assert found == pytest.approx([120, 500 / 400, 0.4 / 0.25])
    course = one.history(fit, ccda.StockSynthesis.shared_data([one]))
    np.testing.assert_allclose(course["biomass_log_sd"], 40 / np.array([900, 800, 700, 600]))
    # The trawl's index has a lambda of zero.
    np.testing.assert_array_equal(course["predicted"].T, [[101, np.nan, 83, 74], [np.nan] * 4])


def test_a_failed_run_and_an_f_of_unknown_meaning(model, tmp_path):
    one, run = model("a"), small.finished_run(tmp_path / "run", "(F)/(Fmsy);log")
    assert "f_fmsy" not in one.read_run(Ended(run, 0, 60)).quantities
    (run / "ss3.std").unlink()
    assert "Hessian is not positive definite" in one.read_run(Ended(run, 0, 60)).message
    (run / "console.log").write_text("Calculating the Hessian")
    assert one.read_run(Ended(run, 0, 60)).status is ccda.Status.ERROR


def test_a_report_or_a_draw_from_another_stock_than_the_fits_is_refused(model, tmp_path):
    one, run = model("a"), small.finished_run(tmp_path / "run")
    fit, data = one.read_run(Ended(run, 0, 60)), ccda.StockSynthesis.shared_data([one])
    one.executable = str(program := tmp_path / "ss3")
    program.touch(0o700)
    program.write_text(f"#!/bin/sh\ncp {run}/* . && cp data_expval.ss data_boot_001.ss")
    drawn = one.simulate(fit, data, np.random.default_rng(0))["ss3_data"].item()
    assert parse(drawn)[INDEX][1][3] == 101
    summary = run / "ss_summary.sso"
    summary.write_text(summary.read_text().replace("SSB_2004 600", "TOTAL_LogL 15\nSSB_2004 900"))
    with pytest.raises(ccda.RunError, match=r"another spawning biomass.*optimised build"):
        one.simulate(fit, data, np.random.default_rng(0))
    reason = one.read_run(Ended(run, 0, 60)).reason
    assert "objective of 15 where its fit has 12.5" in reason
    assert "Use its ordinary build" in reason


SIZES = "1 2002 7 1 0 0 40.5  {}"
OBSERVED, REDRAWN, TOO_FEW = (SIZES.format(fish) for fish in ("30 10", "27 13", "3 1"))


def drawn_sizes(model, tmp_path, version, observed, drawn):
    """Simulate with a program that states this version and draws this size frequency."""
    one, run = model("a", sizes=[observed]), small.finished_run(tmp_path / "run")
    summary = run / "ss_summary.sso"
    summary.write_text(f"{version};_safe;_compile_date:_Sep 10 2025\n{summary.read_text()}")
    (run / "data_boot_001.ss").write_text(small.bootstrap([drawn]))
    one.executable = str(program := tmp_path / "ss3")
    program.touch(0o700)
    program.write_text(f"#!/bin/sh\ncp {run}/* .")
    data = ccda.StockSynthesis.shared_data([one])
    replicate = one.simulate(one.fit(data), data, np.random.default_rng(0))
    return parse(replicate["ss3_data"].item())["size frequencies"][0][7:]


@pytest.mark.parametrize(
    ("version", "drawn", "words"),
    [
        ("#V3.30.20.00", OBSERVED, "Synthesis 3.30.20 does not redraw"),
        ("#V3.30.22.00", OBSERVED, "Synthesis 3.30.22 does not redraw"),
        ("#V3.30.22.1", TOO_FEW, "Synthesis 3.30.22.1 draws .* wrong sample size"),
        ("#V3.30.24.00", TOO_FEW, "Synthesis 3.30.24 draws .* wrong sample size"),
        ("#V3.30.24.00-prerel", REDRAWN, "Synthesis 3.30.24 draws .* wrong sample size"),
        ("#V3.30.xx.yy", OBSERVED, "This build .* does not redraw"),
        ("#V3.30.xx.yy", TOO_FEW, "This build .* wrong sample size"),
    ],
)
def test_a_wrong_bootstrap_of_size_frequencies_is_refused(model, tmp_path, version, drawn, words):
    with pytest.raises(ccda.RunError, match=f"{words}.* Use Stock Synthesis 3.30.24.1 or later"):
        drawn_sizes(model, tmp_path, version, OBSERVED, drawn)


@pytest.mark.parametrize(
    "version", ["#V3.30.19.01", "#V3.30.24.1", "#V3.30.24.01", "#V3.30.25.00", "#V3.30.xx.yy", "#"]
)
def test_other_versions_redraw_size_frequencies(model, tmp_path, version):
    assert drawn_sizes(model, tmp_path, version, OBSERVED, REDRAWN) == (27, 13)


@pytest.mark.parametrize("unused", ["1 -2002 7 1 0 0 40  30 10", "1 2002 7 -1 0 0 40  30 10"])
def test_size_frequencies_that_are_switched_off_suit_any_version(model, tmp_path, unused):
    assert drawn_sizes(model, tmp_path, "#V3.30.21.00", unused, unused) == (30, 10)


class Replayed(ccda.StockSynthesis):
    """Stands in for the program: its OFL follows the survey."""

    def fit(self, data, start=None):
        run = self.run / "run"
        fit = self.read_run(Ended(run, 0, 60))
        level = parse(self._own_data(data))[INDEX][0][3]
        single = {name: each for name, each in fit.quantities.items() if not np.ndim(each)}
        return ccda.Fit(single | {"ofl": level}, fit.parameters, 1.0)

    def simulate(self, fit, data, rng):
        return {
            "ss3_data": small.data([f"2003 7 2 {rng.lognormal(4.4, 0.1)} 0.2", *small.SURVEY[1:]])
        }


def test_the_advice_gives_its_basis_its_year_and_what_was_not_redrawn(model, run, tmp_path):
    one = model("a", {"ofl": "OFLCatch_2006"}, Replayed, spr=0.4)
    one.run = small.finished_run(tmp_path / "run").parent
    run([one], 12, ccda.StockSynthesis.shared_data([one]))
    found = ccda_here("analyze", run.store, "--json").json
    assert (found["advice_year"], found["recent_catch"]) == (2006, 12)
    assert {"ofl_basis", "fixed_priors"} <= set(found["warning_codes"])
    printed = ccda_here("analyze", run.store).out
    assert "dead catch at F40% in every model" in printed
    assert "B/Bmsy in 2005 is 1.25" in printed


def test_a_store_that_has_only_the_data_file_is_extended(model, run, tmp_path):
    one = model("a", kind=Replayed)
    one.run = small.finished_run(tmp_path / "run").parent
    data = ccda.StockSynthesis.shared_data([one])
    run([one], 3, {"ss3_data": data["ss3_data"]})
    assert run([one], 5, data).encoding["fits_run"] == 2


def test_a_study_says_what_it_read(model, tmp_path):
    model("a"), model("b", cpue=small.CPUE)
    (tmp_path / "a" / "data.ss").write_text(small.data(), "utf-16", newline="\r\n")
    (tmp_path / "study.toml").write_text(
        "".join(f'[[models]]\ntype = "ss3"\nfolder = "{n}"\n' for n in "ab")
    )
    first, _, last = ccda.load_study(tmp_path / "study.toml").summary
    assert first == "Model 'a' takes OFLCatch at F35%, for 2005 to 2006."
    assert "Only some models use the index of 'trawl'" in last


@pytest.mark.parametrize(
    ("text", "basis", "is_doubted"),
    [
        ("1 1 0.3 0.4 {} 1 2 3 1", "F30%", False),
        ("3 2 0.4 0.4 0.5 {} 1 2 3 1", "Fmsy", False),
        ("1 5 3  1 0 1 1  -9999 1 1 1  0.4 0.4 {} 1 2 3 1", "Fmey", True),
        ("2 2 0.4 0.4 {} 1 3 3 1", "F0.1", True),
        ("1 2 0.4 0.4 {} 1 4 3 1", "recent F", True),
    ],
)
def test_the_forecasts_basis(text, basis, is_doubted):
    found = Forecast.parse(text.format("0 " * 10))
    assert (*found, bool(found.doubt)) == (basis, 3, is_doubted)


def test_a_starter_loses_its_jitter_and_gains_a_seed():
    written = Starter.parse(small.STARTER).text(from_par=True, data_files=3, seed=77).split()
    assert (written[2], written[10], written[14], *written[-2:]) == ("1", "3", "0", "77", "3.30")


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("data", " 80 ", " nan ", r"data\.ss: line \d+ holds nan"),
        ("data", " 0 999", "", "does not end with 999"),
        ("data", " 80 ", " ", "it ends in its index"),
        ("data", " 80 ", " 8O ", "has '8O' among its index"),
        ("starter", "3.30", "999", "ss_trans"),
        ("forecast", "0.35", "high", "not a whole forecast file"),
    ],
)
def test_inputs_that_would_hang_are_refused(tmp_path, name, old, new, words):
    path = small.folder(tmp_path / "bad") / f"{name}.ss"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ccda.InputError, match=words):
        ccda.StockSynthesis("bad", path.parent)
