"""A Stock Synthesis folder as a model. The folder is read once, and never written to."""

import json
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, RunError, suggestion
from ccda_dask.core.status import Status
from ccda_dask.models.contract import Data, Fit, built_in
from ccda_dask.models.external import ss3_bootstrap, ss3_data, ss3_files, ss3_sharing, ss3_stock
from ccda_dask.models.external.process import DEFAULT_TIMEOUT, LOG, Ended, running, tail
from ccda_dask.models.external.ss3_data import DataFile
from ccda_dask.models.external.ss3_files import Forecast, Par, Starter, Summary

DATA, PARTIAL = "ss3_data", "ss3_partial"
"""A whole data file; and, where the models' files differ, the data sets that only some use."""
_PAR_FILES = ("ss3.par", "ss.par")
_NEAR_BOUND = 0.01
_SAME = 0.005
_STATUS = {"b_bmsy": -1, "f_fmsy": -2}
_USE_THE_SAFE_BUILD = (
    "SS3's optimised build (ss3_opt) does this to seasonal models. Use its ordinary build, whose "
    "reports begin with 'safe', on every worker."
)


def _read(path: Path) -> str:
    content = path.read_bytes()
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        content = content.decode("utf-16").encode()
    # Latin-1 keeps every byte, whatever the comments were written in.
    return content.removeprefix(b"\xef\xbb\xbf").decode("latin-1").replace("\r\n", "\n")


@built_in
class StockSynthesis:
    """SS3 3.30.19 or later, with the starter, data, control and forecast files in ``folder``.

    The base fit starts from the control file, and a refit from this model's own base fit. A
    parameter file in the folder is ignored, since it would override the control file's values.

    Parameters
    ----------
    quantities
        Labels of ss_summary.sso by name, as in ``{"ofl": "OFLCatch_2025"}``. By default ``ofl``,
        ``ssb`` and ``b_ratio`` in the first forecast year, and ``msy`` and ``ssb_msy``. The status
        and the spawning biomass series are added, where SS3 reports what they need.
    executable
        By default the worker's ``SS3_EXECUTABLE``, or else ``ss3`` on its PATH.
    hessian
        Whether a fit must have a positive definite Hessian. Without it fits are much quicker.
    timeout
        The seconds after which a run is killed.
    """

    ends_own_processes = True
    # A store that was made without these is extended without them.
    optional_data_names = ss3_stock.YEARLY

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
                if role == "data.ss":
                    ss3_data.parse(self.files[role])
            self.files["forecast.ss"] = _read(path := Path(folder, "forecast.ss"))
            Forecast.parse(self.files["forecast.ss"])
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

    @property
    def _file(self) -> DataFile:
        return ss3_data.parse(self.files["data.ss"])

    @property
    def _forecast(self) -> Forecast:
        return Forecast.parse(self.files["forecast.ss"])

    @property
    def basis(self) -> str:
        """The rate of fishing at which ``OFLCatch`` is taken, and the years of the forecast."""
        first = self._file.years.stop
        return f"{self._forecast.basis}, for {first} to {first + self._forecast.years - 1}"

    @staticmethod
    def shared_data(models: Sequence[Any]) -> dict[str, Array]:
        """Return the data to pass to `run`, or say which two models cannot be in one ensemble."""
        for model in models:
            if not isinstance(model, StockSynthesis):
                raise InputError(
                    f"Model {model.name!r} cannot share data with Stock Synthesis models: it would "
                    "not read their bootstrap files, nor they its replicates. Use only type ss3."
                )
        files = {model.name: model._file for model in models}
        partial = ss3_sharing.partly_used(files)
        if len({model.basis for model in models}) > 1 and not all(m.quantities for m in models):
            bases = "; ".join(f"{model.name!r} is at {model.basis}" for model in models)
            raise InputError(
                f"The models' OFLs are not alike: {bases}. Give them the same basis and years in "
                'forecast.ss, or say in each what is meant: quantities = { ofl = "OFLCatch_YEAR" }.'
            )
        data = {DATA: np.array(models[0].files["data.ss"])} | ss3_stock.observed(files.values())
        if any(file != models[0]._file for file in files.values()):
            data[PARTIAL] = np.array(json.dumps(partial))
        return data

    def _has_own_years(self, data: Data) -> bool:
        """Say whether the data have this model's years, without which no series can be kept."""
        return np.array_equal(data.get("year", []), self._file.years)

    def _own_data(self, data: Data) -> str:
        """Return this model's data file, with the observations of ``data``."""
        if DATA not in data:
            raise InputError(
                f"Model {self.name!r} needs the data from StockSynthesis.shared_data(models)."
            )
        text = str(data[DATA])
        if PARTIAL not in data:
            return text
        return ss3_sharing.translated(self._file, ss3_data.parse(text), str(data[PARTIAL])).text()

    def _arguments(self, *flags: str) -> list[str]:
        program = self.executable or os.environ.get("SS3_EXECUTABLE") or "ss3"
        if (path := shutil.which(program)) is None:
            raise InputError(
                f"Model {self.name!r} cannot find Stock Synthesis at {program!r}. On every worker, "
                "set SS3_EXECUTABLE to the program, or put ss3 on the PATH."
            )
        return [str(Path(path).absolute()), *flags]

    def _inputs(self, data: Data, base: Fit | None, **starter: int) -> dict[str, bytes]:
        files = self.files | {"data.ss": self._own_data(data)}
        files["starter.ss"] = self.starter.text(from_par=base is not None, **starter)
        if base is not None:
            files |= dict.fromkeys(_PAR_FILES, base.parameters["par_file"])
        return {name: text.encode("latin-1") for name, text in files.items()}

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Run SS3, and judge the fit by its outputs, since exit status 0 does not mean success."""
        inputs = self._inputs(data, start, data_files=2 * (start is None))
        arguments = self._arguments(*["-nohess"] * (not self.hessian))
        with running(arguments, inputs, self.timeout) as ended:
            fit = self.read_run(ended, stale=inputs)
        if self._has_own_years(data):
            return fit
        return replace(fit, quantities={n: v for n, v in fit.quantities.items() if not np.ndim(v)})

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
        parameters["course"] = course = ss3_stock.course(summary, self._file.years)
        if (folder / "control.ss_new").exists():
            control = _read(folder / "control.ss_new")
            parameters["data_weighting"] = ss3_files.data_weighting(control)
            parameters["expected"] = self._expected(folder, control)
        labels = parameters["labels"] = self.quantities or summary.usual_labels()
        more = {name: course[name][at] for name, at in _STATUS.items()}
        more[ss3_stock.SERIES] = course["biomass"][:-1]
        no_hessian = self.hessian and not any(folder.glob("ss*.std"))
        fit = Fit(
            {name: summary.values.get(label, np.nan) for name, label in labels.items()}
            | {n: v for n, v in more.items() if n not in labels and np.isfinite(v).all()},
            parameters,
            par.objective,
            converged=not no_hessian,
            max_gradient=par.max_gradient,
            n_parameters=par.n_parameters,
            n_observations=0,
            standard_errors={
                n: summary.errors[v] for n, v in labels.items() if v in summary.errors
            },
        )
        if lacking := [label for label in labels.values() if label not in summary.values]:
            label = lacking[0]
            stem = label.rstrip("0123456789")
            near = [known for known in summary.values if known.startswith(stem)] or summary.values
            problem = f"SS3 gave no {label!r}, so check the label and the forecast's settings."
            hint = suggestion(label, list(near)[-15:])
            return replace(fit, status=Status.ERROR, message=f"{problem} {hint}")
        reported = summary.values.get("TOTAL_LogL", par.objective)
        if fit.converged and abs(reported - par.objective) > _SAME * max(abs(par.objective), 100):
            problem = (
                f"SS3's report has an objective of {reported:g} where its fit has "
                f"{par.objective:g}, so it does not describe that fit. {_USE_THE_SAFE_BUILD}"
            )
            return replace(fit, status=Status.ERROR, message=problem)
        if not fit.converged:
            cause = f"The largest gradient is {par.max_gradient:.3g}"
            cause += ", and the Hessian is not positive definite." if no_hessian else "."
            return replace(fit, message=ended.failed(cause).message)
        bound = [n for n, place in summary.estimated.items() if min(place, 1 - place) < _NEAR_BOUND]
        return replace(fit, message=f"Within 1% of a bound: {', '.join(bound)}." if bound else "")

    def _expected(self, folder: Path, control: str) -> Arrays:
        """Return the fits to the indices that count in the likelihood, if SS3 has written them."""
        try:
            written = ss3_data.parse(_read(folder / "data_expval.ss"))
            expected = ss3_bootstrap.in_place_of(self._file, written)
        except (OSError, ValueError):
            return {}
        series = ss3_stock.indices(expected, ss3_stock.unweighted_indices(control))
        return {name: values for name, (values, _) in series.items()}

    def history(self, fit: Fit, data: Data) -> Arrays:
        """Return a base fit's yearly course, which the store keeps for figures and checks."""
        if not self._has_own_years(data):
            return {}
        course = {n: v[:-1] for n, v in fit.parameters["course"].items() if np.isfinite(v).any()}
        expected, absent = fit.parameters.get("expected", {}), np.full(len(data["year"]), np.nan)
        if expected.keys() & set(names := np.ravel(data.get("index_names", [])).tolist()):
            course["predicted"] = np.transpose([expected.get(name, absent) for name in names])
        return course

    def quantity_remarks(self, fit: Fit) -> dict[str, Any]:
        """Return what the advice must say of this model."""
        labels = fit.parameters["labels"]
        years = {n: m[1] for n, label in labels.items() if (m := re.search(r"_(\d+)$", label))}
        limits = [name for name, label in labels.items() if label.startswith("OFLCatch")]
        return {
            "years": {name: int(year) for name, year in years.items()},
            "bases": dict.fromkeys(limits, self._forecast.basis),
            "doubt": self._forecast.doubt,
        }

    def fitted_data(self, fit: Fit, data: Data) -> Data:
        """Return the data with their weighting, since likelihoods weighted otherwise differ."""
        weighting = fit.parameters.get("data_weighting", "")
        return {DATA: np.array(self._own_data(data)), "weighting": weighting}

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Have SS3 draw one bootstrap data file at the fitted parameters.

        A data set that only other models use is redrawn around its observed values.
        """
        inputs = self._inputs(data, fit, data_files=3, seed=int(rng.integers(1, 2**31 - 1)))
        drawn = self._bootstrap(fit, inputs)
        replicate = {DATA: drawn.text()}
        if json.loads(partial := str(data.get(PARTIAL, "{}"))):
            replicate[PARTIAL] = ss3_sharing.partial_replicate(partial, drawn, rng)
        return {name: np.array(text) for name, text in replicate.items()}

    def _bootstrap(self, fit: Fit, inputs: Mapping[str, bytes]) -> DataFile:
        with running(self._arguments("-nohess", "-stopph", "0"), inputs, self.timeout) as ended:
            failure = ended.failure()
            try:
                if failure is None:
                    files = (ended.folder / name for name in ("data.ss", "data_boot_001.ss"))
                    given, written = map(ss3_data.parse, map(_read, files))
                    report = _read(ended.folder / "ss_summary.sso")
                    self._check_size_frequencies(given, written, report)
                    drawn = ss3_bootstrap.usable_bootstrap(given, written)
                    ss3_files.check_input(drawn.text())
                    summary = Summary.parse(report)
                    biomass = ss3_stock.course(summary, self._file.years)["biomass"]
                    errors = biomass / fit.parameters.get("course", {}).get("biomass", biomass) - 1
                    if (abs(errors[:-1]) > _SAME).any():
                        raise ValueError(
                            "it was drawn at another spawning biomass than the fit's. "
                            + _USE_THE_SAFE_BUILD.rstrip(".")
                        )
                    return drawn
            except FileNotFoundError:
                failure = ended.failed(
                    "SS3 wrote no data_boot_001.ss. Use version 3.30.19 or later."
                )
            except ValueError as error:
                failure = ended.failed(f"SS3's bootstrap file cannot be used: {error}.")
            raise RunError(f"Model {self.name!r} could not simulate. {failure.message}")

    def _check_size_frequencies(self, given: DataFile, written: DataFile, report: str) -> None:
        if fault := ss3_bootstrap.size_frequency_fault(given, written, ss3_files.version(report)):
            raise RunError(
                f"Model {self.name!r} uses size frequencies, but {fault}, so the ensemble would "
                "have the wrong spread. Use Stock Synthesis 3.30.24.1 or later on every worker."
            )
