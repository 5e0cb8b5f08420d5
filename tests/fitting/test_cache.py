"""Trouble with the cache of programs costs time, and never gives a wrong number."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ccda_dask.fitting.xla import cache, compiler
from tests.support import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="only POSIX systems have a cache")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path / "ccda-dask"
    return cache.folder()


def is_compiled(factor):
    """Use a program, check its answer, and say whether it had to be compiled."""
    compiler.compilations.clear()
    program = compiler.Executables({"times": lambda x: factor * x}, (), None)
    assert program("times", np.full(2, 3.0)).tolist() == [3.0 * factor] * 2
    return bool(compiler.compilations)


def test_a_program_is_found_again_by_all_that_it_depends_on(folder, monkeypatch):
    assert [is_compiled(factor) for factor in (2, 2, 5, 2)] == [True, False, True, False]
    for name, value in ("processor", lambda: "another"), ("_SOURCE", "a later release"):
        monkeypatch.setattr(cache, name, value)
        assert [is_compiled(2), is_compiled(2)] == [True, False]


def test_a_long_array_is_part_of_a_programs_name(folder):
    def is_compiled_for(middle):
        table = np.ones(2000)
        table[1000] = middle
        compiler.compilations.clear()
        program = compiler.Executables({"sum": lambda x: (x * table).sum()}, (), None)
        assert float(program("sum", np.array(2.0))) == 2 * (1999 + middle)
        return bool(compiler.compilations)

    assert [is_compiled_for(middle) for middle in (1, 1, 5, 1)] == [True, False, True, False]


@pytest.mark.parametrize("harm", ["cut", "flipped", "swapped", "writable"])
def test_an_entry_that_cannot_be_trusted_is_made_again(folder, harm):
    is_compiled(2)
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    is_compiled(5)
    (other,) = set(folder.iterdir()) - {entry}
    changed = {
        "cut": content[:-9],
        "flipped": content[:99] + bytes([content[99] ^ 1]) + content[100:],
        "swapped": other.read_bytes(),
    }
    entry.write_bytes(changed.get(harm, content))
    entry.chmod(0o666 if harm == "writable" else 0o600)
    assert [is_compiled(2), is_compiled(2)] == [True, False]


def test_a_folder_that_others_can_write_is_not_read(folder, monkeypatch):
    is_compiled(2)
    folder.chmod(0o777)
    assert is_compiled(2)
    folder.chmod(0o700)
    assert not is_compiled(2)
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert is_compiled(2)


def test_a_cache_that_is_full_missing_or_switched_off(folder, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refuse)
        assert [is_compiled(2), is_compiled(2)] == [True, True]
    with monkeypatch.context() as patch:
        patch.setenv("CCDA_CACHE_MB", "0")
        assert [is_compiled(2), is_compiled(2)] == [True, True]
    assert list(folder.iterdir()) == []
    monkeypatch.setenv("XDG_CACHE_HOME", __file__)
    assert [is_compiled(2), is_compiled(2)] == [True, True]


def test_the_entries_used_least_recently_make_room(folder, monkeypatch):
    monkeypatch.setenv("CCDA_CACHE_MB", "0.35")
    made = []
    for key in "abcadab":
        cache.kept(key, lambda key=key: made.append(key) or os.urandom(100_000))
        time.sleep(0.02)
    assert "".join(made) == "abcdb"
    assert sum(each.stat().st_size for each in folder.iterdir()) < 350_000


def test_racing_workers_make_an_entry_once(folder):
    made = []

    def make():
        made.append(time.sleep(0.3))
        return "the program"

    with ThreadPoolExecutor(4) as pool:
        found = set(pool.map(lambda _: cache.kept("key", make), range(4)))
    assert (found, len(made), len(list(folder.iterdir()))) == ({"the program"}, 1, 1)


def test_a_program_from_jaxs_own_cache_spoils_no_entry(folder, tmp_path):
    jaxs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    script = """
import numpy as np
from ccda_dask.fitting.xla.compiler import Executables
from ccda_dask.fitting.xla.tracing import Identity
for key in None, Identity("twice", "now", is_stated=True):
    print(Executables({"twice": lambda x: 2 * x}, (), key)("twice", np.ones(2)))
"""
    for env in (jaxs | {"CCDA_CACHE_MB": "0"}, jaxs, {}):
        printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | env)
        assert printed.decode().splitlines() == ["[2. 2.]"] * 2


FIT = """
import json, sys
import jax
import ccda_dask as ccda
from tests.support import simulated_stock

events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
fit = ccda.Schaefer(priors={"r": (float(sys.argv[2]), 0.4)}).fit(simulated_stock(int(sys.argv[1])))
print(json.dumps([fit.quantities["ofl"], sorted(set(events))]))
"""


def test_another_stock_in_a_new_process_is_neither_traced_nor_compiled(folder):
    def fitted(years, median, **env):
        command = [sys.executable, "-c", FIT, str(years), str(median)]
        return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | env))

    fitted(40, 0.3)
    warm, (ofl, events) = fitted(29, 0.5), fitted(29, 0.5, CCDA_CACHE_MB="0")
    assert warm == [ofl, []]
    assert any("trace" in each for each in events)
