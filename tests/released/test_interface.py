"""A program written against a release keeps working. Each record is never written again."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.released import interface

pytestmark = pytest.mark.parametrize(
    "record",
    [
        pytest.param(json.loads(path.read_text()), id=path.stem)
        for path in Path(__file__).parent.glob("*.json")
    ],
)


def lost(released, now):
    return {
        group: missing
        for group, words in released.items()
        if (missing := set(words) - set(now.get(group, ())))
    }


def test_every_name_flag_and_study_key_remains(record):
    assert lost(record["words"], interface.words()) == {}


def test_every_argument_keeps_its_place_and_default_and_no_new_one_is_required(record):
    now = interface.calls()
    for name, arguments in record["calls"].items():
        assert {each: now[name].get(each) for each in arguments} == arguments, name
        assert all(now[name][each]["default"] for each in now[name].keys() - arguments), name


def test_every_json_key_remains(record, client, tmp_path):
    now = interface.json_keys(tmp_path, "--scheduler", client.scheduler.address)
    assert lost(record["json"], now) == {}


def test_the_preload_of_deployed_workers_imports(record):
    subprocess.run([sys.executable, "-c", "import ccda_dask.compute.preload"], check=True)
