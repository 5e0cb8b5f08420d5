"""The report's tables of diagnostics: residual checks, retrospectives and indices left out."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ccda_dask.advice.remarks import settings_of
from ccda_dask.advice.residual_checks import fit_checks, has_residuals
from ccda_dask.advice.warnings import RHO_LIMITS
from ccda_dask.report import reruns
from ccda_dask.report.numbers import fixed
from ccda_dask.report.tables import Cell, Table, along, frame_of


def _check_cells(checks: xr.Dataset) -> Iterator[Cell]:
    """Yield the tests of one model's residuals of one index."""
    statistics = (
        f"{float(checks['runs']):g}",
        f"{float(checks['autocorrelation']):.2f}",
        f"{float(checks['recent_error']):+.0%} over {float(checks['recent_count']):.0f}",
    )
    for words, check in zip(statistics, along(checks, "check"), strict=True):
        p, fails = float(check["adjusted_p"]), bool(check["failed"])
        words += f" ({f'{p:.2f}' if p >= 0.005 else '<0.01'}){', fails' * fails}"
        yield Cell("not tested") if check["p_value"].isnull() else Cell(words, fails=fails)


def of_checks(fits: xr.Dataset) -> Iterator[Table]:
    """Yield the tests of the residuals, if there are any."""
    if not has_residuals(fits):
        return
    checks = fit_checks(fits)
    rows = [
        [pair["model"].item(), pair["index"].item(), f"{count:g}", *_check_cells(pair)]
        for model in along(checks, "model")
        for pair in along(model, "index")
        if (count := float(pair["observations"])) > 0
    ]
    header = ["Model", "Index", "Values", "Runs", "Autocorrelation", "Last values against the fit"]
    data = frame_of(checks).query("observations > 0")
    yield Table("fit_checks", "Tests of the residuals", data, header, rows, labels=2)


def of_retrospective(retro: xr.Dataset) -> Iterator[Table]:
    """Yield Mohn's rho, and the skill of the hindcasts with a row for each index."""
    if "mohns_rho" not in retro:
        return
    rhos, models = reruns.rhos_of(retro), retro["model"].values.tolist()
    series = rhos["series"].values.tolist() if len(rhos) > 1 else ["Biomass"]
    rows = []
    for model, (rho, *others) in zip(models, rhos.values.T, strict=True):
        fails = bool(rho < RHO_LIMITS[0] or rho > RHO_LIMITS[1])
        rows.append(
            [model, Cell(fixed(rho), "outside the limits" * fails, fails), *map(fixed, others)]
        )
    data = frame_of(retro[[name for name in retro if str(name).endswith("rho")]])
    yield Table("retrospective", "Mohn's rho", data, ["Model", *series], rows)
    rows = [
        [
            index["index"].item(),
            str(index["predictions"].item()),
            *(Cell(fixed(mase), "no skill" * (mase >= 1), mase >= 1) for mase in values),
        ]
        for index in along(retro, "index")
        if index["predictions"] and (values := index["mase"].values.tolist())
    ]
    data = frame_of(retro[["mase", "predictions", "mase_reason"]], mase_reason="reason")
    header, notes = ["Index", "Predictions", *models], list(reruns.missing_statistics(retro))
    yield Table("hindcast_mase", "The MASE of each model", data, header, rows, notes=notes)


def _advice_left_out(left_out: xr.Dataset, advice: xr.Dataset) -> Table:
    title, (header, *rows), notes = reruns.advice_table(left_out)
    is_same = left_out["advice_settings"].item() == settings_of(advice)
    p = left_out["advice_p"].reindex(model=advice["pivot"].values)
    if not (is_same and np.allclose(p, advice["p"], atol=1e-4)):
        notes.insert(
            0,
            "These runs had other options or probabilities than this report's advice, so compare "
            f"them only with their own first row. They had {left_out['advice_settings'].item()}.",
        )
    kept = [name for name in left_out if "left_out" in left_out[name].dims]
    names = {name: str(name).removeprefix("advice_") for name in kept if "advice_" in str(name)}
    data = frame_of(left_out[list(names)].rename(names))
    return Table("left_out_advice", title, data, header, rows, notes=notes)


def of_left_out(left_out: xr.Dataset, advice: xr.Dataset) -> Iterator[Table]:
    """Yield any advice without each index, and then the base fits."""
    if not left_out:
        return
    if "advice_ofl" in left_out:
        yield _advice_left_out(left_out, advice)
    p = advice["p"].to_series().to_dict()
    by_model = [name for name in left_out if left_out[name].dims == ("model", "left_out")]
    data = {"left_out_mean": reruns.mean_left_out(left_out, p), "left_out": left_out[by_model]}
    tables, notes = reruns.left_out_tables(left_out, p), list(reruns.failed_fits(left_out))
    for (name, values), (title, (header, *rows)) in zip(data.items(), tables.items(), strict=False):
        yield Table(name, title, frame_of(values), header, rows, notes=notes)
        notes = []
