"""`read_assessments`: what `project` needs, from a report, a plain table or a study."""

import os
from dataclasses import replace
from pathlib import Path

from ccda_dask.core.errors import InputError
from ccda_dask.models.age.model import CatchAtAge
from ccda_dask.models.age.state_space.model import StateSpaceAge
from ccda_dask.population.assessment import Assessment
from ccda_dask.readers.age_table import read_age_table
from ccda_dask.readers.lowestoft.names import files_of
from ccda_dask.readers.ss3_report import is_report, read_report
from ccda_dask.readers.tables import files
from ccda_dask.study.folders import folder_study
from ccda_dask.study.loading import load_study


def read_assessments(
    path: str | os.PathLike[str], stock: str = "stock", name: str | None = None
) -> list[Assessment]:
    """Read a Report.sso or its folder, a plain table, or a study's models by age.

    A study's models are fitted, as is the default ensemble of a folder of Lowestoft files.
    Unless ``name`` is given, an assessment is named after its
    report's folder, its table's file, or its model. A table's own columns ``stock`` and
    ``assessment`` come first.
    """
    path = Path(path)
    if path.is_dir() and not (path / "Report.sso").exists() and "catch_at_age" in files_of(path)[0]:
        return _fitted(path, stock, name)
    path = path / "Report.sso" if path.is_dir() else path
    if path.suffix.lower() == ".toml":
        return _fitted(path, stock, name)
    if path.suffix.lower() == ".sso" or (
        path.is_file() and is_report(files.read_bytes(path)[:40].decode("latin-1"))
    ):
        label = path.absolute().parent.name if path.stem.lower() == "report" else path.stem
        return [read_report(path, stock, name or label)]
    return read_age_table(path, stock, name)


def _fitted(path: Path, stock: str, name: str | None) -> list[Assessment]:
    study, assessments = folder_study(path) if path.is_dir() else load_study(path), []
    for model in study.models:
        if not isinstance(model, CatchAtAge | StateSpaceAge):
            raise InputError(
                f"{path}: only catch-at-age models can be projected, not {model.name!r}."
            )
        fitted = model.assessment(model.fit(study.data), study.data, stock)
        assessments.append(replace(fitted, name=f"{name} {fitted.name}") if name else fitted)
    return assessments
