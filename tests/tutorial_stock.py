"""Simulate the tutorial's stock. `python -m tests.tutorial_stock` writes its table again."""

import numpy as np

from tests.support import EXAMPLES

TABLE = EXAMPLES / "simulated-cod" / "cod.csv"
SEED, STEPS = 1, 12
K, SHAPE, FMSY, START = 150_000, 1.2, 0.2, 0.85
PROCESS_SD, FISHING_SD, CATCHABILITY, MONTH = 0.08, 0.1, 0.7, 7
BMSY = K * SHAPE ** (1 / (1 - SHAPE))
YEARS = np.arange(1993, 2025)
# Fishing rises to about twice Fmsy, and is then cut to below it.
F_FMSY = np.interp(YEARS, [1993, 2003, 2010, 2015, 2024], [0.5, 1.9, 1.9, 0.8, 0.7])


def growth(biomass):
    return FMSY * SHAPE / (SHAPE - 1) * (1 - (biomass / K) ** (SHAPE - 1))


def simulated_table():
    """Return the table's text, with the true values in its comments."""
    rng, biomass, rows = np.random.default_rng(SEED), START * K, []
    for year, planned in zip(YEARS, F_FMSY, strict=True):
        fishing = FMSY * planned * rng.lognormal(0, FISHING_SD)
        shock, catch, survey = rng.normal(0, PROCESS_SD), 0.0, ",,"
        for month in range(1, STEPS + 1):
            if month == MONTH and year % 2 == 0:
                error = round(rng.uniform(0.12, 0.25), 2)
                index = CATCHABILITY * biomass * rng.lognormal(0, error)
                survey = f"{index:.0f},{error:.2f},{MONTH}"
            catch += fishing * biomass / STEPS
            biomass *= np.exp((growth(biomass) - fishing + shock) / STEPS)
        rows.append(f"{year},{catch:.0f},{survey}\n")

    catch, end = 0.0, biomass
    for _ in range(STEPS):
        catch += FMSY * biomass / STEPS
        biomass *= np.exp((growth(biomass) - FMSY) / STEPS)
    return f"""\
# A simulated stock, and not a real one: its catch and its survey's biomass, in tonnes.
# tests/tutorial_stock.py made it with seed {SEED}, from a Pella-Tomlinson model of shape {SHAPE}.
# The true K is {K}, Bmsy is {BMSY:.0f}, Fmsy is {FMSY} and MSY is {FMSY * BMSY:.0f}.
# The stock starts at {START} of K, and its yearly process error has a log SD of {PROCESS_SD}.
# The survey's catchability is {CATCHABILITY}, and its errors have the stated standard errors.
# The true F/Fmsy in {year} is {fishing / FMSY:.2f}, and B/Bmsy at the start of {year + 1} is \
{end / BMSY:.2f}.
# The true OFL for {year + 1}, which is the catch at Fmsy without process error, is {catch:.0f}.
year,catch,survey,survey_log_se,survey_month
{"".join(rows)}"""


if __name__ == "__main__":
    TABLE.write_text(simulated_table())
