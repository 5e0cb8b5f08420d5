"""A description of all that a program may rely on.

``python tests/released/interface.py``, with a release installed, prints that release's record.
"""

import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import ccda_dask as ccda
from ccda_dask import cli
from ccda_dask.study import spec
from ccda_dask.study.model_types import TYPES

EXAMPLES = Path(ccda.__file__).parent / "examples"


def _arguments(function):
    """Each argument's default, and its position if it may be passed by that."""
    return {
        each.name: {
            "position": at if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            "default": None
            if each.default is each.empty
            else repr(each.default).split(" at 0x")[0],
        }
        for at, each in enumerate(inspect.signature(function).parameters.values())
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


def calls():
    """The arguments of every public function, class and method."""
    found = {name: getattr(ccda, name) for name in ccda.__all__}
    found |= {f"plot.{name}": getattr(ccda.plot, name) for name in ccda.plot.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            if issubclass(kind, Exception | ccda.Status) or name in ("Model", "LikelihoodModel"):
                del found[name]
            for member, method in inspect.getmembers(kind, inspect.isroutine):
                if member[0] != "_" and "ccda_dask" in str(getattr(method, "__module__", "")):
                    found[f"{name}.{member}"] = method
    return {name: _arguments(each) for name, each in found.items() if callable(each)}


def _keys(value, path=""):
    if isinstance(value, dict):
        for key, each in value.items():
            yield f"{path}{key}"
            if key != "coords":
                yield from _keys(each, f"{path}{key}.")
    elif isinstance(value, list) and value:
        yield from _keys(value[0], path)


def json_keys(folder, *cluster):
    """Run each command that prints JSON, at a small size."""
    folder, store = Path(folder), f"{folder}/a.zarr"
    rows = [f"{a},{b},{n},{1 + n / 9}" for a in "ab" for b in "ab" for n in range(3)]
    (folder / "fits.csv").write_text("\n".join(["pivot,candidate,replicate,ofl", *rows]))
    rows = [f"cod,{a},{year},{a + year}" for a in (2019, 2023) for year in range(2000, 2010)]
    (folder / "series.csv").write_text("\n".join(["stock,assessment,year,value", *rows]))
    header = "year,age,numbers,natural_mortality,mature_weight,f,weight,r0,steepness,sigma_r"
    rows = [f"{y},{a},{9 - a},0.2,{a},0.3,{a},9,0.8,0.5" for y in (2000, 2001) for a in (1, 2, 3)]
    (folder / "ages.csv").write_text("\n".join([header, *rows]))
    study = folder / "study.toml"
    stock = json.dumps(str(EXAMPLES / "r-tmb" / "stock.csv"))
    study.write_text(f"[data]\nfiles = [{stock}]\n[[models]]\ntype = 'schaefer'")
    stocks = (EXAMPLES / "r-tmb" / "stock.csv").read_text().splitlines()[1:]
    rows = [f"stock,{stocks[0]}", *(f"cod,{row}" for row in stocks[1:])]
    (folder / "stocks.csv").write_text("\n".join(rows))
    by_stock = "--by", "stock", "--models", "schaefer", "--store", folder / "e"
    everything = "--tables", "--cross-validate", "--repeats", 1, "--buffer", "0.1%"
    commands = {
        "demo": ["order-means", "--replicates", 20, "--store", folder / "b.zarr", *cluster],
        "run": [study, "--replicates", 30, "--store", store, *cluster],
        "analyze": [store, *everything, "--p-star", 0.4, "--precision", "1%"],
        "run --by": [folder / "stocks.csv", *by_stock, "--replicates", 30, *cluster],
        "options": [store, "--years", 2],
        "status": [store],
        "import": [folder / "fits.csv", "--store", folder / "c.zarr"],
        "retro": [study, "--peels", 1, *cluster],
        "evaluate": [study, "--trials", 2, "--replicates", 5, "--store", folder / "d", *cluster],
        "sigma": [folder / "series.csv", "--groups", "cod=roundfish"],
        "project": [folder / "ages.csv", "--spr", 0.5],
        "buffer": ["--sigma", 0.5, "--ofl", 100],
    }
    found = {}
    for name, arguments in commands.items():
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert cli.invoke([name.split()[0], *map(str, arguments), "--json"]) == 0, name
        found[name] = sorted(_keys(json.loads(out.getvalue())))
    return found


def words():
    """The names, flags, keys and codes, in groups."""
    tables = {"data": spec.DataSpec, "run": spec.RunSpec, "analysis": spec.AnalysisSpec} | TYPES
    return {
        "names": sorted(dir(ccda)),
        "statuses": [f"{int(each)} {each.label}" for each in ccda.Status],
        **{f"[{name}]": list(table.model_fields) for name, table in tables.items()},
        **{
            f"ccda {name}": [
                flag for each in command.params for flag in each.opts + each.secondary_opts
            ]
            for name, command in cli.ccda.commands.items()
        },
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record = {"calls": calls(), "words": words(), "json": json_keys(scratch)}
    parts = (
        f'"{name}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for name, part in record.items()
    )
    print("{" + ",\n".join(parts) + "}")
