import sys
from types import SimpleNamespace

import rich.console

from ccda_dask.compute import progress


def test_a_log_gets_the_time_left_at_the_steady_rate(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    shown = progress.Progress(True)
    shown.start("Fits", 1000)
    for clock.now in (50.0, 55.0, 60.0, 65.0, 70.0, 80.0):
        shown.advance(100 if clock.now == 80 else 50)
    assert capsys.readouterr().err.splitlines()[-1] == "Fits: 350/1,000, about 0:01:05 left"


def test_a_notebook_gets_one_html_bar_that_is_updated(monkeypatch):
    bundles = []
    handle = SimpleNamespace(update=lambda bundle, raw: bundles.append(bundle))
    module = SimpleNamespace(
        display=lambda bundle, raw, display_id: bundles.append("new") or handle
    )
    monkeypatch.setitem(sys.modules, "IPython.display", module)
    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    shown = progress.Progress(True)
    shown.start("Fits", 4)
    shown.advance(4)
    shown.close()
    assert bundles.count("new") == 1
    assert '<progress max="4" value="4">' in bundles[-1]["text/html"]
