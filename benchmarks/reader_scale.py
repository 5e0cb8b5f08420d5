"""Reading a table ten times the usual size, in each layout; and refusing one beyond the limits."""

import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Bars

from ccda_dask import InputError
from ccda_dask.readers.stock.arrays import read_stock
from ccda_dask.study.spec import DataSpec
from ccda_dask.study.tables import StockTable

RNG = np.random.default_rng(0)


def table(years, values, **labels):
    keys = {"year": range(2020 - years, 2020), **labels}
    frame = pd.MultiIndex.from_product(keys.values(), names=list(keys)).to_frame(index=False)
    return frame.assign(**{name: RNG.uniform(1, 9, len(frame)).round(2) for name in values})


def named(stem, count):
    return [f"{stem}{at}" for at in range(count)]


LAYOUTS = {
    "more years": lambda n: table(50 * n, ["catch", "index"]),
    "more indices": lambda n: table(50, ["catch", *named("cpue", 10 * n)]),
    "more fleets, by quarter": lambda n: table(
        50, ["catch"], fleet=named("f", 10 * n), quarter=range(1, 5)
    ),
    "more years, by fleet and month": lambda n: table(
        50 * n, ["catch"], fleet=named("f", 5), month=range(1, 13)
    ),
    "more series in a long table": lambda n: table(
        50, ["value"], variable=["catch", *named("cpue", 10 * n)]
    ),
    "more years, across the page": lambda n: (
        table(50 * n, ["catch", "index"]).set_index("year").T.reset_index(names="year")
    ),
    "more stocks": lambda n: table(50, ["catch", "index"], stock=named("s", 20 * n)),
}
BEYOND = {
    "256 MB": lambda: "year,catch,index\n" + "2000,1,1\n" * 30_000_000,
    "2,000,000 rows": lambda: "year,catch,index\n" + "2000,1,1\n" * 2_000_001,
    "2,000 columns": lambda: table(50, ["catch", *named("cpue", 2000)]).to_csv(index=False),
    "5,000 years": lambda: table(5001, ["catch", "index"]).to_csv(index=False),
}


def read_each_stock(path):
    stocks = StockTable(path, None, {}, {})
    return [stocks.reading({"stock": stock}) for stock in stocks.stocks("stock")]


def read(path):
    return read_stock(DataSpec(files=[path.name]), path.parent, required=False)


def main(folder):
    bars, paths = Bars(), [folder / "usual.csv", folder / "large.csv"]
    for name, make in LAYOUTS.items():
        for path, size in zip(paths, (1, 10), strict=True):
            make(size).to_csv(path, index=False)
        work = [partial(read_each_stock if "stocks" in name else read, path) for path in paths]
        rounds = [
            [timeit.timeit(w, timer=time.process_time, number=1) for w in work] for _ in range(7)
        ]
        usual, large = np.min(rounds, axis=0)
        bars.check(
            f"{name}: {1e3 * large:.0f} ms against {1e3 * usual:.0f} ms, "
            f"{large / usual:.1f} times (12)",
            large <= 12 * usual,
        )
    for limit, make in BEYOND.items():
        paths[0].write_text(make())
        began, said = timeit.default_timer(), ""
        try:
            read(paths[0])
        except InputError as error:
            said = str(error)
        seconds = timeit.default_timer() - began
        bars.check(f"over {limit}: refused in {seconds:.2f} s", limit in said)
    bars.finish()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
