"""What the commands do with a folder of Lowestoft files."""

import json
from pathlib import Path
from typing import Any

import click

from ccda_dask.cli.notices import Notices, printable
from ccda_dask.core.errors import warn


def _listed(values: Any) -> Any:
    import numpy as np

    return np.where(np.isnan(values), np.array(None), values).tolist()


def _coverage(data: dict[str, Any]) -> list[str]:
    """Draw the years of each fleet, with a mark for how many of its ages each year has."""
    import numpy as np

    names, years = ["catch", *data["survey_names"].tolist()], data["year"].tolist()
    fleets = [data["catch_at_age"], *data["survey_at_age"].swapaxes(0, 1)]
    width = max(map(len, names))
    decades = "".join(f"{year:<10}" for year in years[:-3] if year % 10 == 0)
    lines = [f"{'':{width}}  {' ' * (-years[0] % 10)}{decades}".rstrip()]
    for name, values, (first, last) in zip(names, fleets, data["fleet_ages"], strict=True):
        counts = (values > 0).sum(axis=1)
        marks = np.select([counts > last - first, counts > 0], ["#", "+"], ".")
        lines.append(f"{name:{width}}  {''.join(marks)}")
    return [*lines, "A year has all of the fleet's ages (#), some of them (+), or none (.)."]


def check_folder(path: Path, options: dict[str, Any]) -> int:
    """Show how a folder is read, and check its configuration against it."""
    from ccda_dask.advice.data_checks import odd_catches, stale_indices
    from ccda_dask.cli.options import study_of

    with Notices().caught() as notices:
        study = study_of(path, None, options)
        data, years = study.data, study.data["year"]
        for words in odd_catches(years, data["catch"]):
            warn("odd_catch", words)
        indices = data["survey_at_age"].reshape(len(years), -1)
        for words in stale_indices(years, data["catch"], indices):
            warn("stale_index", words)
    if not options.get("as_json"):
        click.echo(printable("\n".join([*study.summary, "", *_coverage(data)])))
        return 0
    arrays = {
        name: _listed(values) if values.dtype.kind == "f" else values.tolist()
        for name, values in data.items()
    }
    click.echo(json.dumps(arrays | notices.as_json(), allow_nan=False))
    return 0
