"""A made-up stock of four years in Stock Synthesis's formats, with its rows out of order."""

STARTER = """data.ss control.ss  0 0 1  # names, par file, display, detail
0 0 0 0 1 1 10 0 1 0.1  # the last is the jitter
-1 -2 0  0.0001 0 1  1 1 1 3 0  0 0  -1  3.30
"""
FORECAST = "1 2 {spr} 0.4  0 0 0 0 0 0 0 0 0 0  1  1 {years} 1\n"
SURVEY = ["2003 7 {n} 80 0.2", "2001 7 {n} 100 0.1", "-2002 7 {n} 55 0.1", "2004 7 {n} 70 0.3"]
CPUE = ["2004 7 1 3 0.25", "2002 7 1 5 0.25"]
LENGTHS = ["2002 7 {n} 0 0 30  5 9 1", "2001 7 1 0 2 50  1 4 5", "-2003 7 1 0 0 20  1 1 1"]
AGES = ["2002 7 1 0 0 1 2 2 12  3 9", "2002 7 1 0 0 1 1 1 11  8 3"]


def data(
    survey=SURVEY, cpue=(), lengths=LENGTHS, ages=AGES, catch=10, acoustic=(), dirichlet=0, sizes=()
):
    """With `acoustic` rows, that fleet comes second and the survey third."""
    names = ["trawl", *["acoustic"] * bool(acoustic), "survey"]
    numbers = range(1, len(names) + 1)
    lines = [
        f"2001 2004  1 12 2 1  1 2 1  {len(names)}  # years, seasons, sexes, ages, areas, fleets",
        *(f"{1 if name == 'trawl' else 3} 1 1 1 0 {name}" for name in names),
        *(f"{year} 1 1 {catch + year - 2001} 0.05" for year in (2004, 2001, 2002, 2003)),
        "-9999 0 0 0 0",
        *(f"{number} 1 0 0" for number in numbers),
        *survey,
        *cpue,
        *acoustic,
        "-9999 1 1 1 1",
        "0 0  1  1  # no discards or mean sizes; the data's bins; lengths",
        *(f"0 0.001 0 0 {dirichlet} {dirichlet} 1" for _ in numbers),
        "3  10 20 30",
        *lengths,
        "-9999 0 0 0 0 0 0 0 0",
        "2  1 2  1  0.5 1.5 2.5  0.1 0.1 0.1",
        *("0 0.001 0 0 0 0 1" for _ in numbers),
        "1",
        *ages,
        "-9999 0 0 0 0 0 0 0 0 0 0",
        "0 0  # no mean sizes at age or environment",
        *([f"1  2 2 3 0.001 {len(sizes)}  10 20", *sizes] if sizes else ["0"]),
        "0 0 0 999",
    ]
    return "\n".join(lines).format(n=len(names))


def bootstrap(sizes=()):
    """As SS3 writes one: by fleet, without negative years, and at effective sample sizes."""
    return data(
        survey=["2003 7 2 83 0.2", "2001 7 2 101 0.1", "2004 7 2 74 0.3"],
        lengths=["2001 7 1 0 2 12  2 3 7", "2002 7 2 0 0 7  4 2 1"],
        ages=["2002 7 1 0 0 1 1 1 5  4 1", "2002 7 1 0 0 1 2 2 6  0 6"],
        catch=20,
        sizes=sizes,
    )


def folder(path, spr=0.35, years=2, **options):
    path.mkdir()
    files = {"starter": STARTER, "control": "999", "data": data(**options)}
    for name, text in (files | {"forecast": FORECAST.format(spr=spr, years=years)}).items():
        (path / f"{name}.ss").write_text(text)
    return path


def finished_run(path, f_basis="_abs_F", f_unit=1.0):
    path.mkdir()
    summary = [
        "Mortality 0.2 0.01 Act 0.5",
        "Slope 1 0 Fix 0.5",
        "Slope_DEVadd_2002 0.3 0.1 ACT 0.515",
        *(f"SSB_{2001 + at} {900 - 100 * at} 40" for at in range(6)),
        f"#_F Basis= {f_basis};_with_F=Exploit(bio)",
        *(f"F_{2001 + at} {(0.1 + at / 10) / f_unit} 0.01" for at in range(6)),
        "SSB_MSY 400 30\nannF_MSY 0.25 0.02\nannF_SPR 0.2 0.02",
        "OFLCatch_2005 120 15\nOFLCatch_2006 110 18",
    ]
    files = {
        "ss_summary.sso": "\n".join(summary),
        "ss3.par": "# Number of parameters = 2 Objective = 12.5  Maximum gradient = -1e-05",
        "ss3.std": "",
        "console.log": "Run has completed",
        "control.ss_new": "#  1 0 #_CPUE/survey:_1\n#  1 1 #_CPUE/survey:_2\n",
        "data_expval.ss": bootstrap().replace("-9999 1 1", "\n".join([*CPUE, "-9999 1 1"])),
    }
    for name, text in files.items():
        (path / name).write_text(text)
    return path
