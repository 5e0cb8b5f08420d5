"""What the figures share: colours, labels that stay text, legends and heat maps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ccda_dask.core.errors import InputError, check_known

# Okabe and Ito's colours, less the yellow. With dashes and markers they tell 28 models apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
MARKERS = "osD^v"
WIDTH = 7.0
Z_90 = 1.645
_LONGEST_LABEL = 30


def line(at: int) -> dict[str, Any]:
    """Return the style of the line at this position."""
    return {"color": COLOURS[at % len(COLOURS)], "linestyle": _DASHES[at // len(COLOURS) % 4]}


def text(name: object) -> str:
    """Return a user's name as a label: on one line, not too long, and never as mathematics."""
    words = "".join(each if each.isprintable() else " " for each in str(name))
    if len(words) > _LONGEST_LABEL:
        words = f"{words[: _LONGEST_LABEL // 2 - 1]}…{words[-_LONGEST_LABEL // 2 :]}"
    return words.replace("$", r"\$")


def in_units(label: str, result: xr.Dataset) -> str:
    """Add the units of the catch to an axis's label, if the result states them."""
    units = result.attrs.get("stock_units")
    return f"{label} ({text(units)})" if units else label


def title_of(result: xr.Dataset) -> str:
    """Name a result's quantity for an axis."""
    quantity = result.attrs.get("quantity", "estimate")
    return in_units("OFL", result) if quantity == "ofl" else text(quantity)


def axes(ax: Axes | None, rows: int = 0, height: float = 3.4) -> Axes:
    """Return the Axes given, or a new figure's, which is tall enough for these rows of text."""
    if ax is None:
        import matplotlib.pyplot as plt  # Only a new figure needs a backend.

        _, ax = plt.subplots(figsize=(WIDTH, tall(rows, height)), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def tall(rows: int, least: float = 3.4) -> float:
    """Return the height in inches that some rows of text need."""
    return max(least, 1 + 0.22 * rows)


def checked(result: Any, variable: str, maker: str) -> xr.Dataset:
    """Compute a result, or say which function makes the one that a figure needs."""
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise InputError(f"This figure needs {variable!r}, from a result of {maker}.")
    if "model" in result.coords and "model" not in result.dims:
        data = {name: result[name].variable for name in result if str(name).startswith("observed")}
        result = result.drop_vars(list(data)).expand_dims("model").assign(data)
    return result.compute()


def one(result: xr.Dataset, dim: str, label: Any) -> xr.Dataset:
    """Select a label, by default the first. A result without that dimension is as it is."""
    if dim not in result.dims:
        return result
    labels = result[dim].values.tolist()
    check_known([] if label is None else [label], labels, f"The result has no {dim}")
    return result.isel({dim: 0 if label is None else labels.index(label)})


def legend(
    ax: Axes, handles: Sequence[Any], labels: Iterable[object], title: str | None = None
) -> None:
    """Put a legend beside the Axes, where it hides nothing."""
    ax.legend(
        handles,
        list(map(text, labels)),
        title=title,
        title_fontsize="small",
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )


def whole_ticks(ax: Axes) -> None:
    """Put the ticks of the x axis at round whole numbers, as years need."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def lines(ax: Axes, values: xr.DataArray, **style: Any) -> list[Any]:
    """Draw a line for each row of an array, against its last dimension."""
    x = values[values.dims[-1]].values
    if x.dtype.kind in "iu":
        whole_ticks(ax)
    return [ax.plot(x, row, **line(at), **style)[0] for at, row in enumerate(values.values)]


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    """Label rows 0, 1, 2 and so on, from the top."""
    ax.set_yticks(range(len(names)), list(map(text, names)), fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5)


def name_columns(ax: Axes, names: Sequence[object]) -> None:
    """Label columns 0, 1, 2 and so on, slanted if they would touch."""
    labels = list(map(text, names))
    slanted = len(labels) * max(map(len, labels)) > 60
    style: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(labels)), labels, fontsize="small", **(style if slanted else {}))


def colour_bar(ax: Axes, image: Any, label: str) -> None:
    """Explain an image's colours."""
    ax.figure.colorbar(image, ax=ax, label=label, fraction=0.05, pad=0.02)


def heat_map(values: xr.DataArray, label: str, ax: Axes | None) -> Axes:
    """Draw shares on (pivot, candidate), as percentages, with the numbers if they fit."""
    percent = 100 * values.transpose("pivot", "candidate").values
    ax = axes(ax, len(percent) + 6)
    top = np.nanmax(percent, initial=0) or 1
    colour_bar(ax, ax.imshow(percent, "cividis", vmin=0, vmax=top, aspect="auto"), label)
    for (row, column), value in np.ndenumerate(percent) if percent.shape[1] <= 10 else ():
        colour = "black" if value > 0.55 * top else "white"
        ax.text(column, row, f"{value:.1f}", ha="center", va="center", color=colour, size=8)
    name_rows(ax, values["pivot"].values.tolist())
    name_columns(ax, values["candidate"].values.tolist())
    ax.set(xlabel="Candidate (fitted)", ylabel="Pivot (true)")
    return ax
