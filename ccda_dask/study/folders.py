"""`folder_study`: the default ensemble by age, which needs no study file."""

import os
from pathlib import Path

import tomli_w

from ccda_dask.readers.lowestoft.folder import first_age_of
from ccda_dask.study.by_age import default_by_age
from ccda_dask.study.loading import Study, build
from ccda_dask.study.spec import labelled


def folder_study(
    path: str | os.PathLike[str],
    *,
    fmsy: float | None = None,
    btrigger: float | None = None,
    blim: float | None = None,
    name: str | None = None,
    units: str | None = None,
) -> Study:
    """Make the study of the default ensemble by age, on a folder of Lowestoft files.

    It uses the folder's ``model.cfg`` if there is one. ``fmsy``, ``btrigger`` and ``blim`` are your
    own reference points, which every model then takes in place of its estimates. ``name`` is the
    stock's, and ``units`` those of its catch, for the report.
    """
    folder, own = Path(path), {"fmsy": fmsy, "btrigger": btrigger, "blim": blim}
    references = {key: float(value) for key, value in own.items() if value is not None}
    document, lines = default_by_age(folder, first_age_of(folder), references)
    text = labelled(tomli_w.dumps(document), name, units)
    study = build(document, folder, str(folder), text, numbered=False)
    study.summary.extend(lines)
    return study
