"""A study in a few lines, for its ``repr`` and for a notebook."""

from collections.abc import Mapping, Sequence
from typing import Any

from ccda_dask.core.display import Paragraph, Summary, Table
from ccda_dask.core.probabilities import is_grouped
from ccda_dask.models.contract import Model

# A factorial can have hundreds of models, and a table dozens of indices.
_MOST_LINES = 12


def description(
    models: Sequence[Model],
    p: Sequence[float] | None,
    reading: Sequence[str],
    run: Mapping[str, Any],
    analysis: Mapping[str, Any],
) -> Summary:
    """Describe a study's models, how its data were read, and its settings."""
    rows = [[model.name, type(model).__name__] for model in models]
    if p is not None:
        rows = [[*row, f"{probability:.3f}"] for row, probability in zip(rows, p, strict=True)]
    title = f"A study of {len(models)} model{'s' * (len(models) != 1)}"
    if len(models) > _MOST_LINES:
        title += f", of which these are the first {_MOST_LINES}"
    header = ["model", "class", "p"][: 2 if p is None else 3]
    lines = list(reading[:_MOST_LINES])
    if len(reading) > _MOST_LINES:
        lines.append(f"The study's summary has all {len(reading)} lines.")
    paragraphs = (
        Paragraph("Data", lines),
        Paragraph("[run]", _settings(run)),
        Paragraph("[analysis]", _settings(analysis)),
    )
    table = Table(title, header, rows[:_MOST_LINES], labels=2)
    return Summary([table, *(paragraph for paragraph in paragraphs if paragraph.lines)])


def _settings(table: Mapping[str, Any]) -> list[str]:
    lines = []
    for key, value in table.items():
        if key == "p" and is_grouped(value):
            lines += [
                f"p = {group['p']:g}, shared by AIC among {', '.join(group['models'])}"
                for group in value
            ]
        elif value is not None and value is not False and value != []:
            lines.append(f"{key} = {value!r}")
    return lines
