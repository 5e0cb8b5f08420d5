"""The page on study files lists the keys that the code takes, where they apply, and no more."""

import re
from dataclasses import replace

import pytest

import ccda_dask as ccda
from ccda_dask.study.by_age import LowestoftSpec
from ccda_dask.study.model_types import TYPES
from ccda_dask.study.spec import (
    AnalysisSpec,
    DataSpec,
    LabelsSpec,
    RunSpec,
    StudySpec,
    _nested,
)
from tests.models.age.stocks import simulated_by_age
from tests.support import EXAMPLES, ROOT, simulated_stock

PAGE = (ROOT / "docs" / "study-files.md").read_text()
SECTIONS = dict(re.findall(r"(?ms)^#{2,3} (.*?)\n(.*?)(?=^#|\Z)", PAGE))


def quoted(text):
    return set(re.findall("`(.*?)`", text))


def listed(*headings):
    """Return the keys in the first column of these sections' tables."""
    text = "".join(SECTIONS[heading] for heading in headings)
    return quoted(" ".join(re.findall(r"(?m)^\|(.*?)\|", text)))


def keys_of(spec):
    keys = set(spec.model_fields)
    for name, field in spec.model_fields.items():
        if inner := _nested(field.annotation):
            keys |= {f"{name}.{key}" for key in keys_of(inner)}
    return keys


def test_each_table_has_its_keys():
    assert listed("The parts of the file") == set(StudySpec.model_fields)
    assert listed("`[stock]`") == keys_of(LabelsSpec)
    assert listed("`[data]`") == keys_of(DataSpec) | keys_of(LowestoftSpec)
    assert listed("`[run]`") == keys_of(RunSpec)
    assert listed("`[analysis]`") == keys_of(AnalysisSpec)


@pytest.mark.parametrize("kind", TYPES)
def test_each_type_of_model_has_its_keys(kind):
    headings = [heading for heading in SECTIONS if kind in quoted(heading)]
    assert listed("`[[models]]`", *headings) == keys_of(TYPES[kind])


def test_each_parameter_that_can_be_fixed_is_named():
    by_age, stock = ccda.load_study(EXAMPLES / "selectivity" / "study.toml"), simulated_stock()
    splined = by_age.models[0]
    logistic = replace(splined, selectivity=replace(splined.selectivity, form="logistic"))
    rows = re.findall(r"(?m)^\|(.*?)\|(.*?)\|", SECTIONS["The names of parameters"])
    for kind, model, data in (
        ("pella-tomlinson", ccda.PellaTomlinson(), stock),
        ("state-space", ccda.StateSpaceProduction(), stock),
        ("beverton-holt", ccda.BevertonHolt(), stock),
        ("ricker", ccda.Ricker(), stock),
        ("catch-at-age", splined, by_age.data),
        ("catch-at-age", logistic, by_age.data),
        ("state-space-age", ccda.StateSpaceAge(recruitment="ricker"), simulated_by_age(24, 4)),
    ):
        (named,) = (quoted(names) for kinds, names in rows if kind in quoted(kinds))
        assert set(model.parameters(data)) - named == set(), kind
