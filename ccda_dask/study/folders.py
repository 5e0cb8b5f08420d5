"""`folder_study`: the default ensemble by age, which needs no study file."""

import os
from pathlib import Path

import tomli_w

from ccda_dask.readers.lowestoft.folder import first_age_of
from ccda_dask.study.by_age import default_by_age
from ccda_dask.study.loading import Study, build


def folder_study(
    path: str | os.PathLike[str],
    *,
    fmsy: float | None = None,
    btrigger: float | None = None,
    blim: float | None = None,
) -> Study:
    """Make the study of the default ensemble by age, on a folder of Lowestoft files.

    It uses the folder's ``model.cfg`` if there is one. ``fmsy``, ``btrigger`` and ``blim`` are your
    own reference points, which every model then takes in place of its estimates.
    """
    folder, own = Path(path), {"fmsy": fmsy, "btrigger": btrigger, "blim": blim}
    references = {name: float(value) for name, value in own.items() if value is not None}
    document, lines = default_by_age(folder, first_age_of(folder), references)
    study = build(document, folder, str(folder), tomli_w.dumps(document), numbered=False)
    study.summary.extend(lines)
    return study
