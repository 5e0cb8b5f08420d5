"""Each fixture was written by a release, and must never be written again."""

import json
import shutil

import numpy as np
import pytest

import ccda_dask as ccda
from tests.support import ROOT, ccda_here, files_of


@pytest.fixture
def copied(tmp_path):
    def copied(name):
        folder = shutil.copytree(ROOT / "tests" / "cube" / name, tmp_path / name)
        expected = json.loads((folder / "expected.json").read_text())
        return folder / "store.zarr", ccda.load_study(folder / "study.toml"), expected

    return copied


def test_a_store_of_format_1_gives_the_advice_of_its_release(copied):
    store, _, expected = copied("format_1_priors")
    found, advice = ccda_here("analyze", store, "--json").json, expected["advice"]
    # That release's ABC was the optimum, whose weights left too small a buffer.
    averse, former = found["results"][1], advice["results"][1]
    assert 0.998 * averse["optimum"] < averse["abc"] < former.pop("abc") == former["optimum"]
    assert (averse["abc_limit"], former.pop("abc_limit")) == ("the OFL's ensemble", "")
    assert averse["buffer"] > former.pop("buffer")
    for ours, theirs in zip(
        [found, *found["results"]], [advice, *advice.pop("results")], strict=True
    ):
        for key, value in theirs.items():
            assert ours[key] == (value and pytest.approx(value, rel=1e-9)), key


def test_a_store_of_format_1_needs_no_refit_and_grows_as_its_release_grew_it(copied, run):
    """One model has a prior, and many refits of the other stop at its iteration limit."""
    store, study, expected = copied("format_1_priors")
    before = files_of(store)
    assert run(study.models, 40, study.data, store).encoding["fits_run"] == 0
    assert files_of(store) == before
    added = run(study.models, 60, study.data, store).isel(replicate=slice(40, None)).load()
    expected = {name: np.array(values) for name, values in expected["extended"].items()}
    # Another processor may round a borderline search the other way.
    same = added["status"].values == expected["status"]
    assert same.mean() > 0.95
    assert (added["status"] == ccda.Status.ITERATION_LIMIT).sum() > 10
    for name in ("ofl", "nll"):
        good = same & (expected["status"] == 1)
        np.testing.assert_allclose(added[name].values[good], expected[name][good], rtol=1e-5)
    assert ccda.open_cube(store).attrs["ccda_format_version"] == 1


def test_a_store_of_format_1_says_what_its_rules_were_and_keeps_them(copied, run):
    store, study, _ = copied("format_1_priors")
    found = ccda_here("analyze", store, "--json").json
    assert (found["redraw"], found["delta_aic"]) == ("observations", [None, None])
    words = found["warnings"][found["warning_codes"].index("old_rules")]
    assert "the same priors" in words
    assert "stopped partway" in words
    with pytest.raises(ccda.InputError, match="redraw changed"):
        run(study.models, 41, study.data, store, redraw="all")


def test_a_store_of_format_2_opens_whole_and_grows_as_its_release_grew_it(copied, run):
    store, study, expected = copied("format_2")
    cube = ccda.open_cube(store).load()
    assert (cube.attrs["ccda_format_version"], cube.attrs["redraw"]) == (2, "all")
    for name, values in expected["stored"].items():
        np.testing.assert_equal(cube[name].values.tolist(), values, err_msg=name)
    assert ccda_here("status", store, "--json").json["damage"] == []
    grown = run(study.models, 6, study.data, store)
    assert grown.encoding["fits_run"] == 8
    np.testing.assert_allclose(grown["ofl"], expected["extended"], rtol=1e-5)
