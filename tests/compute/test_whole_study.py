"""`run` takes a study whole."""

from dataclasses import replace

import pytest

import ccda_dask as ccda
from tests.support import assert_same_fits


@pytest.fixture
def study(demo):
    return replace(demo, run=demo.run | {"replicates": 3, "seed": 7, "redraw": "observations"})


def test_a_study_brings_its_models_data_probabilities_and_settings(study, client, tmp_path):
    whole = ccda.run(study, tmp_path / "whole.zarr", seed=None, client=client)
    apart = ccda.run(study.models, study.data, tmp_path / "apart.zarr", client=client, **study.run)
    assert whole.sizes["replicate"] == 3
    assert (whole.attrs["seed"], whole.attrs["redraw"]) == (7, "observations")
    assert whole["p"].values == pytest.approx(study.p)
    assert_same_fits(whole, apart)


def test_an_argument_overrides_the_study(study, client, tmp_path):
    cube = ccda.run(study, tmp_path / "store.zarr", 2, seed=0, client=client)
    assert (cube.sizes["replicate"], cube.attrs["seed"]) == (2, 0)


def test_data_beside_a_study_are_refused(study, tmp_path):
    with pytest.raises(ccda.InputError, match="brings its own data"):
        ccda.run(study, study.data, tmp_path / "store.zarr")
    with pytest.raises(ccda.InputError, match="brings its own data"):
        ccda.run(study, store=tmp_path / "store.zarr", data=study.data)
