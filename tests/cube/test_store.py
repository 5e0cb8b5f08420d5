import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.cube import schema
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import LOCK, locked
from tests.plain_models import DATA, PAIR, Mean
from tests.support import ROOT, assert_same_fits, ccda_here, files_of, random_estimates


def as_stored(cube):
    """The cube without the attributes that open_cube makes from the store's groups."""
    added = ("stored_", "next_year")
    plain = cube.copy()
    plain.attrs = {name: value for name, value in cube.attrs.items() if not name.startswith(added)}
    plain["status"].attrs = schema.STATUS.attrs
    return plain


def test_xarray_alone_opens_a_store_without_a_warning(demo_store, demo_cube, demo):
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(demo_store).load()
        groups = {name: xr.open_zarr(demo_store, group=name).load() for name in schema.GROUPS}
    xr.testing.assert_identical(plain, as_stored(demo_cube))
    assert plain["status"].dtype == np.int8
    assert plain["status"].attrs["flag_meanings"].split()[:2] == ["pending", "converged"]
    assert plain["ofl"].where(plain["status"] > 1).notnull().any()
    np.testing.assert_array_equal(groups["observed"]["catch"], demo.data["catch"])
    assert (
        groups["parameters"]["value"].sel(pivot="bh", parameter="v")
        == plain["base_natural_mortality"][0]
    )
    assert "factorial" in plain.attrs["study"]
    assert {"jax", "zarr", "ccda-dask"} <= json.loads(plain.attrs["versions"]).keys()


def test_analysis_loads_no_jax_and_no_model(demo_store):
    code = "import sys; from ccda_dask.cli import invoke\n"
    code += "assert invoke(['analyze', sys.argv[1]]) == 0\n"
    code += "print([name for name in ('jax', 'ccda_dask.models') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code, demo_store], text=True).endswith(
        "[]\n"
    )


def test_names_are_kept_whatever_they_hold(run):
    names = ["a", "../b/ü [bold] 魚" * 3]
    data = DATA | {"odd/name.": np.array(["text", "more"]), "__n": np.array(3)}
    run([Mean("a")], data=data)
    run([Mean(name) for name in names], data=data)
    assert xr.open_zarr(run.store)["candidate"].values.tolist() == names
    assert len(xr.open_zarr(run.store, group="observed").load().data_vars) == 3


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


HARMS = [flip_a_bit, os.unlink, lambda path: path.write_bytes(b"")]


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    ("key", "refits"),
    [("ofl/c/1/0/0", 12), ("status/c/0/0/0", 12), ("simulated/x/c/0/0/0", 12), ("base_ofl/c/0", 0)],
)
def test_damage_is_reported_never_read_and_repaired(run, key, refits, harm):
    whole = run(PAIR).load()
    harm(run.store / key)
    if not key.startswith("simulated"):
        with pytest.raises(ccda.RunError, match=r"is damaged.*Run the study again"):
            ccda.decide(ccda.open_cube(run.store)).compute()
    status = ccda_here("status", run.store)
    assert status.status == 1
    assert repr(key.partition("/c/")[0]) in status.out
    repaired = run(PAIR)
    assert repaired.encoding["fits_run"] == refits
    xr.testing.assert_identical(repaired.load(), whole)
    assert ccda_here("status", run.store, "--json").json["damage"] == []


def test_a_status_that_outlived_its_estimates_is_damage(run):
    run(PAIR, 3)
    stale = (run.store / "ofl/c/0/0/0").read_bytes()
    run(PAIR, 6)
    (run.store / "ofl/c/0/0/0").write_bytes(stale)
    with pytest.raises(ccda.RunError, match="lost its estimate"):
        ccda.open_cube(run.store).load()
    assert run(PAIR, 6).encoding["fits_run"] == 12


def test_a_cube_outlives_growth_but_not_replacement(run):
    early = run(PAIR)
    grown = run([*PAIR, Mean("c")], 9)
    assert_same_fits(early.copy(), grown.isel(replicate=slice(6)))
    shutil.rmtree(run.store)
    run(PAIR, seed=2)
    with pytest.raises(ccda.RunError, match="moved or replaced"):
        early.load()


@pytest.mark.parametrize("existing", [False, True])
def test_creation_and_growth_can_stop_after_any_write(run, tmp_path, monkeypatch, existing):
    models, write = [*PAIR, Mean("c")], Location.write
    fresh = run(models, 8, store=tmp_path / "fresh.zarr").load()
    for allowed in (0, 1, 3, 10, 30, 55):
        store, budget = tmp_path / f"{allowed}.zarr", iter(range(allowed))
        before = run(PAIR, 4, store=store).load() if existing else None

        def failing(self, files, budget=budget):
            for key, content in files.items():
                if next(budget, None) is None:
                    raise OSError("disk full")
                write(self, {key: content})

        with monkeypatch.context() as patch, pytest.raises(ccda.InputError, match="disk full"):  # noqa: PT012
            patch.setattr(Location, "write", failing)
            run(models, 8, store=store)
        if existing:
            xr.testing.assert_identical(xr.open_zarr(store).load(), as_stored(before))
        assert_same_fits(fresh, run(models, 8, store=store))


@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_what_is_not_a_store_is_left_alone(run, kind):
    if kind == "zarr":
        xr.Dataset({"a": 1}).to_zarr(run.store, consolidated=False)
    elif kind == "file":
        run.store.write_text("thesis")
    else:
        run.store.mkdir()
        (run.store / "thesis.txt").write_text("thesis")
    before = files_of(run.store.parent)
    with pytest.raises(ccda.InputError, match="not a ccda store"):
        run(PAIR)
    assert files_of(run.store.parent) == before


def test_a_newer_format_is_refused(run):
    run(PAIR)
    root = json.loads((run.store / "zarr.json").read_text())
    root["attributes"]["ccda_format_version"] = schema.FORMAT_VERSION + 1
    (run.store / "zarr.json").write_text(json.dumps(root))
    for use in (lambda: ccda.open_cube(run.store), lambda: run(PAIR)):
        with pytest.raises(ccda.InputError, match=r"format version 3.*Upgrade"):
            use()


def test_locks(run):
    run(PAIR)
    with locked(Location(run.store)):
        mine = json.loads((run.store / LOCK).read_text())
        with pytest.raises(ccda.InputError, match=f"process {os.getpid()} .*ccda unlock"):
            run(PAIR, 7)
        assert ccda.open_cube(run.store).load().sizes["replicate"] == 6
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    (run.store / LOCK).write_text(json.dumps(mine | {"pid": dead.pid}))
    assert run(PAIR, 7).encoding["fits_run"] == 4
    (run.store / LOCK).write_text(json.dumps(mine | {"pid": dead.pid, "host": "elsewhere"}))
    with pytest.raises(ccda.InputError, match="on host elsewhere"):
        run(PAIR, 8)
    assert "is now free" in ccda_here("unlock", run.store).out
    assert run(PAIR, 8).encoding["fits_run"] == 4


@pytest.mark.parametrize("reads_before", [1, 2])
def test_of_two_runs_that_find_a_dead_lock_only_one_takes_it(reads_before, tmp_path):
    with locked(Location(tmp_path / "a")):
        mine = json.loads((tmp_path / "a" / LOCK).read_text())
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    (tmp_path / LOCK).write_text(json.dumps(mine | {"pid": dead.pid}))
    holders, reads = [], itertools.count(1)

    def try_to_lock(location):
        with contextlib.suppress(ccda.InputError):
            holders.append(held.enter_context(locked(location)))

    class Overtaken(Location):
        def read(self, key):
            content = super().read(key)
            if next(reads) == reads_before:
                try_to_lock(Location(tmp_path))
            return content

    with contextlib.ExitStack() as held:
        try_to_lock(Overtaken(tmp_path))
        assert holders == [json.loads((tmp_path / LOCK).read_text())["token"]]
        assert [path.name for path in tmp_path.iterdir()] == [LOCK]


def test_a_store_is_read_with_the_options_that_it_was_opened_with(run, tmp_path):
    """The same URL leads to two copies of a store, one of which is damaged."""
    expected = run(PAIR)["ofl"].values
    for copy in ("whole", "damaged"):
        shutil.copytree(run.store, tmp_path / copy / "store.zarr")
    shutil.rmtree(tmp_path / "damaged" / "store.zarr" / "ofl" / "c")

    def opened(copy):
        archive = shutil.make_archive(tmp_path / copy, "zip", tmp_path / copy)
        return ccda.open_cube("zip://store.zarr", {"fo": archive})["ofl"]

    with pytest.raises(ccda.RunError, match="damaged"):
        opened("damaged").load()
    np.testing.assert_array_equal(opened("whole"), expected)


class Unlocker(Mean):
    def misbehave(self, x):
        self.lock.unlink(missing_ok=True)


def test_a_run_that_loses_its_lock_stops_writing(run):
    model = Unlocker()
    model.lock = run.store / LOCK
    with pytest.raises(ccda.RunError, match="no longer holds the lock"):
        run([model])
    assert (ccda.open_cube(run.store)["status"] == 0).all()


def test_a_store_of_format_1_opens_whole_and_can_be_extended(run, tmp_path):
    """The fixture was written by the first release, and must never be written again."""
    shutil.copytree(ROOT / "tests" / "cube" / "format_1", tmp_path / "old")
    store, expected = (
        tmp_path / "old" / "store.zarr",
        json.loads((tmp_path / "old" / "expected.json").read_text()),
    )
    cube = ccda.open_cube(store).load()
    assert cube.data_vars.keys() >= expected.keys()
    for name, values in expected.items():
        np.testing.assert_equal(cube[name].values.tolist(), values, err_msg=name)
    assert ccda_here("status", store, "--json").json["damage"] == []
    study = ccda.load_study(tmp_path / "old" / "study.toml")
    assert run(study.models, 5, study.data, store).encoding["fits_run"] == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda each: each.rename(replicate="rep"), "on the dimensions"),
        (lambda each: each.isel(candidate=[0, 1]), "Each model must be both"),
        (lambda each: each.assign_coords(pivot=list("aabc")), "each model once"),
    ],
)
def test_estimates_of_the_wrong_form_are_refused(change, message):
    with pytest.raises(ccda.InputError, match=message):
        ccda.from_estimates({"ofl": change(random_estimates(0))})


def test_estimates_are_matched_by_name_not_position():
    estimates = random_estimates(0)
    shuffled = estimates.isel(candidate=[2, 0, 3, 1]).transpose("replicate", "candidate", "pivot")
    xr.testing.assert_identical(
        ccda.from_estimates({"ofl": shuffled}), ccda.from_estimates({"ofl": estimates})
    )
