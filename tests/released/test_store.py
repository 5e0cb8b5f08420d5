"""The default ensemble as a release ran it, with a retrospective. It is never written again."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ccda_dask as ccda
from tests.support import ccda_here, files_of

FOLDER = Path(__file__).parent / "0.2.0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize(
    ("opened", "key"), [(ccda.open_cube, "digests"), (ccda.open_fits, "fit_digests")]
)
def test_it_opens_whole(opened, key):
    dataset = opened(FOLDER / "store.zarr").load()
    for name, digest in EXPECTED[key].items():
        text = repr(dataset[name].values.tolist())
        assert hashlib.sha256(text.encode()).hexdigest()[:16] == digest, name


def test_it_gives_the_advice_of_its_release():
    document = ccda_here("analyze", FOLDER / "store.zarr", "--json").json
    # The ABC of that release was the optimum, which left too small a buffer.
    averse = document["results"][1]
    assert averse["abc"] <= averse["optimum"]
    document |= document["stock_status"] | {"abc": averse["optimum"]}
    expected = dict(EXPECTED["advice"])
    assert set(document["warning_codes"]) >= set(expected.pop("warning_codes"))
    for key, value in expected.items():
        assert document[key] == pytest.approx(value, rel=1e-8), key


def test_the_command_that_made_it_resumes_and_extends_it(client, tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    store, before = folder / "store.zarr", files_of(folder)
    command = "run", folder / "stock.csv", "--store", store, "--json"
    command += "--scheduler", client.scheduler.address
    assert ccda_here(*command, "--replicates", 6).json["fits_run"] == 0
    assert files_of(folder) == before
    assert ccda_here(*command, "--replicates", 8).json["fits_run"] == 32
    np.testing.assert_allclose(ccda.open_cube(store)["ofl"], EXPECTED["extended"], rtol=1e-4)
