"""Single kernels only buy speed, and can be switched off."""

import numpy as np
import pytest

import ccda_dask as ccda
from ccda_dask.fitting.xla import compiler
from tests.models.test_state_space import DATA, Linear
from tests.support import simulated_stock


@pytest.mark.parametrize(
    ("model", "data"), [(ccda.Schaefer(), simulated_stock(30)), (Linear(), DATA)]
)
def test_fits_are_the_same_without_single_kernels(model, data, monkeypatch):
    monkeypatch.delenv("CCDA_ONE_KERNEL", raising=False)
    usual, texts, compile_ = model.fit(data), [], compiler._compile

    def watched(lowered, options):
        texts.append(lowered.as_text())
        return compile_(lowered, options)

    monkeypatch.setattr(compiler, "_compile", watched)
    monkeypatch.setenv("CCDA_ONE_KERNEL", "0")
    plain = model.fit(data)
    assert texts, "a program with single kernels was used again"
    assert not any("xla_cpu_small_call" in text for text in texts)
    assert usual.converged
    assert plain.converged
    for name, expected in usual.quantities.items():
        np.testing.assert_allclose(plain.quantities[name], expected, 1e-6, 1e-9, err_msg=name)
