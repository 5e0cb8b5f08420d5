import inspect
import io
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

import ccda_dask as ccda
from ccda_dask.models.fingerprint import digest, fingerprint
from tests.support import ROOT

SOURCE = '''
import numpy as np
RATE = 0.2
NAMES = {"a", "b", "c"}

def helper(x):
    return np.mean(x) * RATE

class Parent:
    scale = 1.0

class Mine(Parent):
    """Words."""
    def __init__(self):
        self.name, self._table = "mine", np.arange(3)
    def fit(self, data, start=None):
        return [helper(data[name]) * self.scale for name in NAMES]
'''


def fingerprint_of(source):
    space = {"__name__": "notebook"}
    exec(source, space)
    return fingerprint(space["Mine"]())


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("RATE = 0.2", "RATE = 0.3", "code"),
        ("np.mean", "np.median", "code"),
        ("scale = 1.0", "scale = 2.0", "code"),
        ("* self.scale", "/ self.scale", "code"),
        ("np.arange(3)", "np.arange(4)", "settings"),
    ],
)
def test_a_change_that_can_alter_a_result_is_seen(old, new, part):
    assert fingerprint_of(SOURCE.replace(old, new))[part] != fingerprint_of(SOURCE)[part]


def test_comments_and_unrelated_code_do_not_count():
    edited = SOURCE.replace("Words.", "Others.").replace(
        "class Parent", "# Why.\nunused = 1\n\nclass Parent"
    )
    assert fingerprint_of(edited) == fingerprint_of(SOURCE)


def test_fingerprints_are_the_same_in_another_process():
    code = "from tests.models.test_fingerprint import *; from tests.plain_models import Faulty\n"
    code += "print(fingerprint_of(SOURCE), fingerprint(Faulty()))"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    from tests.plain_models import Faulty

    assert output.strip() == f"{fingerprint_of(SOURCE)} {fingerprint(Faulty())}"


def test_a_built_in_model_is_known_by_the_settings_that_were_changed():
    assert fingerprint(ccda.Fox("any", index_timing=0.0)) == {
        "type": "Fox",
        "settings": {},
        "code": "",
    }
    assert list(fingerprint(ccda.Fox(initial="estimated"))["settings"]) == ["initial"]
    assert (
        digest(np.array([1, 2]))
        == digest(np.array([1.0, 2.0]))
        != digest(np.array([1.0, 2.0000001]))
    )


def test_cloudpickle_still_rebuilds_a_class_as_pickling_expects():
    """No public interface drops a class's tracking id. If this fails, mend models/pickling.py."""
    make, arguments, *_ = cloudpickle.Pickler(io.BytesIO()).reducer_override(type("Own", (), {}))
    assert make.__name__ == "_make_skeleton_class"
    assert list(inspect.signature(make).parameters)[len(arguments) - 2] == "class_tracker_id"
