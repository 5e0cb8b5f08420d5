"""One stock, written in random combinations of layouts, is read back as it was."""

import json

import numpy as np
import pytest

import ccda_dask as ccda
from tests.readers.writing import offered, workbook


def catch_table(rng, years, catch):
    """Return a header, rows, and the keys that they need."""
    shares = rng.dirichlet(np.ones(4), len(years)) * catch[:, None]
    rows = list(zip(years.tolist(), catch.tolist(), shares.tolist(), strict=True))
    halves = [(y, c, s[0] + s[1], s[2] + s[3]) for y, c, s in rows]
    return [
        (["Year", "Catch (t)"], [each[:2] for each in halves], {}),
        (["yr", "ICES catch", "Landings", "Discards"], halves, {}),
        (["year", "trawl", "nets"], [(y, a, b) for y, _, a, b in halves], {"catch": "trawl,nets"}),
        (
            ["year", "quarter", "landings"],
            [(y, q + 1, s[q]) for y, _, s in rows for q in range(4)],
            {},
        ),
        (["time", "catch"], [(y + q / 4, s[q]) for y, _, s in rows for q in range(4)], {}),
        (
            ["area", "gear", "year", "catch"],
            [("NS"[q % 2], "ab"[q // 2], y, s[q]) for y, _, s in rows for q in range(4)],
            {},
        ),
        (
            ["year", "fleet", "value"],
            [(y, "abcd"[q], s[q]) for y, _, s in rows for q in range(4)],
            {"catch": list("abcd")},
        ),
    ][rng.integers(7)]


def index_table(rng, years, index, se, month):
    cv = np.expm1(se**2) ** 0.5
    errors = [
        {"se": se},
        {"cv": cv},
        {"cv (%)": 100 * cv},
        {"absolute se": cv * index},
        {
            "lower": index * np.exp(-1.959963984540054 * se),
            "upper": index * np.exp(1.959963984540054 * se),
        },
    ][rng.integers(5)]
    times = [
        {"time": years + (month - 1) / 12},
        {"year": years, "month": np.full(years.size, month)},
        {"year": years, "timing": np.full(years.size, (month - 1) / 12)},
    ][rng.integers(3)]
    values = [{"cpue": index}, {"survey": np.full(years.size, "index"), "value": index}]
    columns = times | values[rng.integers(2)] | errors
    rows = list(zip(*(each.tolist() for each in columns.values()), strict=True))
    return list(columns), rows, {"index_se": next(iter(errors))}


def written(rng, header, rows):
    """Return a file's contents, with its rows and columns in any order, and perhaps sections."""
    order = rng.permutation(len(header))
    rows = [header, *(rows[at] for at in rng.permutation(len(rows)))]
    above = [[], [["# number of years"], [len(rows)]], [["Cod"], ["rows", len(rows)], []]]
    below = [[], [[], ["SETTINGS"], [25, "oldest age"], [0.2, "M"]], [[], ["Source: a report"]]]
    rows = [
        *above[rng.integers(3)],
        *([r[at] for at in order] for r in rows),
        *below[rng.integers(3)],
    ]
    if (form := rng.choice([",", ";", "\t", "xlsx"], p=[0.3, 0.3, 0.3, 0.1])) == "xlsx":
        return workbook(rows)
    text = "\n".join(form.join(map(str, row)) for row in rows)
    return text.replace(".", ",") if form == ";" else text


def stock(rng):
    years = np.arange(first := rng.integers(1950, 2000), first + rng.integers(8, 25))
    seen = np.append(years, years[-1] + 1)
    seen = seen[(rng.random(seen.size) < 0.7) | (seen < first + 3)]
    index, se = rng.lognormal(rng.normal(0, 3), 0.4, seen.size), rng.uniform(0.1, 0.5, seen.size)
    return years, rng.lognormal(6, 0.5, years.size), seen, index, se, int(rng.integers(2, 13))


@pytest.mark.parametrize("seed", range(150))
def test_any_combination_of_layouts_gives_the_same_arrays(read, seed):
    years, catch, seen, index, se, month = stock(rng := np.random.default_rng(seed))
    tables = catch_table(rng, years, catch), index_table(rng, seen, index, se, month)
    data = read(*(written(rng, *each[:2]) for each in tables), **tables[0][2], **tables[1][2])
    np.testing.assert_array_equal(data["year"], years)
    np.testing.assert_allclose(data["catch"], catch, rtol=1e-12)
    for name, values in ("index", index), ("index_se", se), ("index_timing", (month - 1) / 12):
        found = np.append(data[name], data.get(f"next_{name}", []))
        np.testing.assert_allclose(found[seen - years[0]], values, rtol=1e-8)
    assert np.isfinite(np.append(data["index"], data.get("next_index", []))).sum() == seen.size


@pytest.mark.parametrize("seed", range(60))
def test_a_row_written_twice_is_never_added_twice(read, seed):
    years, catch, seen, index, se, month = stock(rng := np.random.default_rng(seed))
    header, rows, keys = catch_table(rng, years, catch)
    survey = index_table(rng, seen, index, se, month)
    contents = written(rng, header, [*rows, rows[rng.integers(len(rows))]])
    with pytest.raises(ccda.InputError, match="duplicate year"):
        read(contents, written(rng, *survey[:2]), **keys)


def with_strays(rng, columns, index):
    """Add columns that are no data of the stock's: codes, notes, logarithms, other measurements."""
    count = len(next(iter(columns.values())))
    strays = {
        **{name: rng.uniform(1, 30, count).round(2) for name in ("depth", "Price", "sst", "hauls")},
        **{name: np.full(count, rng.integers(1, 9)) for name in ("Unit", "GridRef")},
        "row": np.arange(count) + 1,
        "comment": np.full(count, "checked"),
        "quota": np.full(count, 5000),
        "zork": rng.uniform(1, 30, count).round(2),
        **({} if index is None else {rng.choice(["log_est", "lnI", "y"]): np.log(index).round(4)}),
    }
    return columns | {name: strays[name] for name in rng.choice([*strays], rng.integers(4), False)}


def laid_out(rng, columns):
    """Return a file of some columns: plain, with marked or split years, turned, or with asides."""
    header = [str(name) for name in columns]
    rows = [list(row) for row in zip(*(cells.tolist() for cells in columns.values()), strict=True)]
    layout = rng.choice(["plain", "starred", "split", "across", "asides"])
    for row in rows:
        if layout == "starred" and rng.random() < 0.3:
            row[0] = f"{row[0]}*"
        elif layout == "split":
            row[0] = f"{row[0]}/{(row[0] + 1) % 100:02}"
    if layout == "across" and len({row[0] for row in rows}) == len(rows):
        return "\n".join(";".join(map(str, row)) for row in zip(header, *rows, strict=True))
    if layout == "asides":
        rows = [[*header, "", ""], *([*row, "", rng.integers(99)] for row in rows)]
        return "\n".join(",".join(map(str, row)) for row in rows)
    return written(rng, header, rows)


def random_files(rng, years, catch, index):
    """Return one stock's files, under names that say more or less of what they hold."""

    def pick(*words):
        return str(rng.choice(words))

    year = {pick("year", "Yr", "YEAR", "Fishing year"): years}
    share = rng.uniform(0.2, 0.8, years.size)
    caught = [
        year | {pick("catch", "Landings (t)", "Total", "tonnes"): catch},
        year | {"Catches": catch, "Landings": share * catch, "Discards": (1 - share) * catch},
        {
            next(iter(year)): np.tile(years, 3),
            pick("quarter", "season", "layer"): np.repeat(["1", "2", "Total"], years.size),
            "catch": np.r_[share * catch, (1 - share) * catch, catch],
        },
    ][kind := rng.integers(3)]
    if rng.random() < 0.3:
        seen, file = {pick("effort", "All", "days"): catch / index}, pick("effort", "b")
    else:
        seen = {pick("index", "CPUE", "est", "Estimate_t", "NEFSC_fall", "Albatross"): index}
        file = pick("cpue", "survey", "b")
    logged = index if seen[next(iter(seen))] is index else None
    if kind < 2 and rng.random() < 0.4:
        return {"stock.csv": with_strays(rng, caught | seen, logged)}
    return {
        f"{pick('catch', 'a')}.csv": with_strays(rng, caught, None),
        f"{file}.csv": with_strays(rng, year | seen, logged),
    }


def test_with_stray_columns_a_stock_is_read_as_the_tidy_table_or_refused_by_name(checked):
    outcomes = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        years = np.arange(first := rng.integers(1950, 2000), first + rng.integers(10, 25))
        catch, index = rng.lognormal([[6], [2]], 0.4, (2, years.size))
        tables = random_files(rng, years, catch, index)
        output = checked({name: laid_out(rng, columns) for name, columns in tables.items()})
        outcomes.append(output.status)
        if output.status:
            headings = [repr(str(name)) for columns in tables.values() for name in columns]
            assert output.status == 2, (seed, output.err)
            assert any(name in output.err for name in headings), (seed, output.err)
            assert offered(output.err), (seed, output.err)
            continue
        document = json.loads(output.out)
        assert document["year"] == years.tolist(), seed
        series = [document["catch"], *document["indices"].values()]
        np.testing.assert_allclose(series, [catch, index], rtol=1e-9, err_msg=f"seed {seed}")
    # A reader that refused everything would pass the rest.
    assert outcomes.count(0) > len(outcomes) / 2
