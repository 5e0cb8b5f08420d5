"""Programs and pickles that name a released module by its path keep working."""

import importlib
import pickle
import subprocess

import pytest

import ccda_dask as ccda
from ccda_dask.core.former_paths import MOVED
from tests.support import ROOT


def test_a_former_path_gives_the_very_module():
    for former, present in MOVED.items():
        module = importlib.import_module(former)
        assert module is importlib.import_module(present)
        assert module.__spec__.name == present


def test_every_module_of_the_last_release_can_be_imported():
    command = ["git", "ls-tree", "-r", "--name-only", "417af1f", "ccda_dask"]
    paths = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.split()
    if not paths:
        pytest.skip("this copy lacks the history")
    for path in paths:
        if path.endswith(".py") and not path.endswith(("__.py", "preload.py")):
            importlib.import_module(path.removesuffix(".py").replace("/", "."))


@pytest.mark.parametrize(
    "path",
    [
        "errors.InputError",
        "status.Status",
        "assessment.Assessment",
        "models.production.Schaefer",
        "models.likelihood.LikelihoodModel",
        "models.state_space.StateSpaceModel",
        "models.parameters.Parameter",
        "advice.catch_options.catch_options",
    ],
)
def test_an_old_pickle_finds_its_class(path):
    module, _, name = f"ccda_dask.{path}".rpartition(".")
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(ccda, name)
