"""A Stock Synthesis folder as a model. The folder is read once, and never written to."""

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError, suggestion
from ccda_dask.core.status import Status
from ccda_dask.models.contract import Data, Fit
from ccda_dask.models.external import ss3_files
from ccda_dask.models.external.process import DEFAULT_TIMEOUT, LOG, Ended, running, tail
from ccda_dask.models.external.ss3_files import Par, Starter, Summary

DATA = "ss3_data"
_PAR_FILES = ("ss3.par", "ss.par")
_NEAR_BOUND = 0.01


def _read(path: Path) -> str:
    # Latin-1 keeps every byte, whatever the comments were written in.
    return path.read_bytes().removeprefix(b"\xef\xbb\xbf").decode("latin-1").replace("\r\n", "\n")


class StockSynthesis:
    """SS3 3.30.19 or later, with the starter, data, control and forecast files in ``folder``.

    The base fit starts from the control file, and a refit from this model's own base fit. A
    parameter file in the folder is ignored, since it would override the control file's values.

    Parameters
    ----------
    quantities
        Labels of ss_summary.sso by name, as in ``{"ofl": "OFLCatch_2025"}``. By default ``ofl``,
        ``ssb`` and ``b_ratio`` in the first forecast year, and ``msy`` and ``ssb_msy``.
    executable
        By default the worker's ``SS3_EXECUTABLE``, or else ``ss3`` on its PATH.
    hessian
        Whether a fit must have a positive definite Hessian. Without it fits are much quicker.
    timeout
        The seconds after which a run is killed.
    """

    ends_own_processes = True

    def __init__(
        self,
        name: str,
        folder: str | os.PathLike[str],
        *,
        quantities: Mapping[str, str] | Sequence[str] | None = None,
        executable: str | None = None,
        hessian: bool = True,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self.name, self.executable, self.hessian, self.timeout = name, executable, hessian, timeout
        if quantities is not None and not isinstance(quantities, Mapping):
            quantities = {label: label for label in quantities}
        self.quantities = dict(quantities or {})
        path = Path(folder, "starter.ss")
        try:
            self.starter = Starter.parse(_read(path))
            self.files = {}
            for role, file in ("data.ss", self.starter.data), ("control.ss", self.starter.control):
                self.files[role] = _read(path := Path(folder, file))
                ss3_files.check_input(self.files[role])
            self.files["forecast.ss"] = _read(path := Path(folder, "forecast.ss"))
            if (path := Path(folder, "wtatage.ss")).exists():
                self.files["wtatage.ss"] = _read(path)
        except OSError as error:
            raise InputError(
                f"Model {name!r} cannot read {path}: {error.strerror}. A model's folder needs "
                "starter.ss, forecast.ss, and the data and control files that the starter names."
            ) from error
        except ValueError as error:
            raise InputError(f"Model {name!r} cannot use {path}: {error}.") from error
        if Path(folder, "profilevalues.ss").exists():
            raise InputError(
                f"Model {name!r} has a profilevalues.ss, which changes parameters from run to run. "
                "Put those values in the control file, and remove it."
            )

    @staticmethod
    def shared_data(models: Sequence[Any]) -> dict[str, Array]:
        """Return the data to pass to `run`, or say which two models cannot share any."""
        first, *others = models
        for model in models:
            if not isinstance(model, StockSynthesis):
                raise InputError(
                    f"Model {model.name!r} cannot share data with Stock Synthesis models: it would "
                    "not read their bootstrap files, nor they its replicates. Use only type ss3."
                )
        for other in others:
            if lines := ss3_files.first_difference(first.files["data.ss"], other.files["data.ss"]):
                raise InputError(
                    f"Models {first.name!r} and {other.name!r} cannot share data: their data files "
                    f"differ, first at line {lines[0]} of {first.starter.data} and line {lines[1]} "
                    f"of {other.starter.data}. Each is refitted to the other's bootstrap file, "
                    f"which "
                    "fixes the fleets, bins and error types, Dirichlet-multinomial included. Give "
                    "both one data file, and switch data off with lambdas in the control file."
                )
        return {DATA: np.array(first.files["data.ss"])}

    def _arguments(self, *flags: str) -> list[str]:
        program = self.executable or os.environ.get("SS3_EXECUTABLE") or "ss3"
        if (found := shutil.which(program)) is None:
            raise InputError(
                f"Model {self.name!r} cannot find Stock Synthesis at {program!r}. On every worker, "
                "set SS3_EXECUTABLE to the program, or put ss3 on the PATH."
            )
        return [str(Path(found).absolute()), *flags]

    def _inputs(self, data: Data, base: Fit | None, **starter: int) -> dict[str, bytes]:
        if DATA not in data:
            raise InputError(
                f"Model {self.name!r} needs the data from StockSynthesis.shared_data(models)."
            )
        files = self.files | {"data.ss": str(np.asarray(data[DATA]).item())}
        files["starter.ss"] = self.starter.text(from_par=base is not None, **starter)
        if base is not None:
            files |= dict.fromkeys(_PAR_FILES, base.parameters["par_file"])
        return {name: text.encode("latin-1") for name, text in files.items()}

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Run SS3, and judge the fit by its outputs, since exit status 0 does not mean success."""
        inputs = self._inputs(data, start, data_files=int(start is None))
        arguments = self._arguments(*["-nohess"] * (not self.hessian))
        with running(arguments, inputs, self.timeout) as ended:
            return self.read_run(ended, stale=inputs)

    def read_run(self, ended: Ended, stale: Mapping[str, bytes] | None = None) -> Fit:
        """Read the folder of a finished run. A file still as in ``stale`` is not SS3's output."""
        folder = ended.folder
        if (failure := ended.failure()) is not None:
            return failure
        # A run that dies during the Hessian leaves a converged parameter file and an OFL of 0.
        if "Run has completed" not in tail(folder / LOG):
            return ended.failed("SS3 stopped before the end of its run.")
        try:
            (text, *_) = (
                _read(folder / name)
                for name in _PAR_FILES
                if (folder / name).exists()
                and (folder / name).read_bytes() != (stale or {}).get(name)
            )
            par, summary = Par.parse(text), Summary.parse(_read(folder / "ss_summary.sso"))
        except (OSError, ValueError):
            return ended.failed("SS3 left no readable parameter file and ss_summary.sso.")
        parameters: dict[str, Any] = {label: summary.values[label] for label in summary.estimated}
        parameters["par_file"] = text
        if (folder / "control.ss_new").exists():
            parameters["data_weighting"] = ss3_files.data_weighting(
                _read(folder / "control.ss_new")
            )
        labels = self.quantities or summary.usual_labels()
        no_hessian = self.hessian and not any(folder.glob("ss*.std"))
        fit = Fit(
            {name: summary.values.get(label, np.nan) for name, label in labels.items()},
            parameters,
            par.objective,
            converged=not no_hessian,
            max_gradient=par.max_gradient,
            n_parameters=par.n_parameters,
            n_observations=0,
        )
        for label in (label for label in labels.values() if label not in summary.values):
            stem = label.rstrip("0123456789")
            near = [each for each in summary.values if each.startswith(stem)] or summary.values
            problem = f"SS3 gave no {label!r}, so check the label and the forecast's settings."
            return replace(
                fit, status=Status.ERROR, message=f"{problem} {suggestion(label, list(near)[-15:])}"
            )
        if not fit.converged:
            cause = f"The largest gradient is {par.max_gradient:.3g}"
            cause += ", and the Hessian is not positive definite." if no_hessian else "."
            return replace(fit, message=ended.failed(cause).message)
        bound = [n for n, place in summary.estimated.items() if min(place, 1 - place) < _NEAR_BOUND]
        return replace(fit, message=f"Within 1% of a bound: {', '.join(bound)}." if bound else "")

    def fitted_data(self, fit: Fit, data: Data) -> Data:
        """Return the data with their weighting, since likelihoods weighted otherwise differ."""
        return {DATA: data[DATA], "weighting": fit.parameters.get("data_weighting", "")}

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Have SS3 draw one bootstrap data file at the fitted parameters."""
        inputs = self._inputs(data, fit, data_files=3, seed=int(rng.integers(1, 2**31 - 1)))
        with running(self._arguments("-nohess", "-stopph", "0"), inputs, self.timeout) as ended:
            failure = ended.failure()
            try:
                if failure is None:
                    texts = (
                        _read(ended.folder / name)
                        for name in ("data_boot_001.ss", "data_echo.ss_new")
                    )
                    return {DATA: np.array(ss3_files.usable_bootstrap(*texts))}
            except FileNotFoundError:
                failure = ended.failed(
                    "SS3 wrote no data_boot_001.ss. Use version 3.30.19 or later."
                )
            except (ValueError, IndexError) as error:
                failure = ended.failed(f"SS3's bootstrap file cannot be used: {error}.")
            raise RunError(f"Model {self.name!r} could not simulate. {failure.message}")
