"""The notebooks run from top to bottom, at a small size and on the tests' cluster."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT, public_data


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, client, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    (size,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    size.source += "\nreplicates = 24\nforms = 1"
    if "LocalCluster" not in path.read_text():
        size.source += (
            f"\nimport distributed\nkept = distributed.Client({client.scheduler.address!r})"
        )
    if "CCDA_ALBACORE" in path.read_text():
        monkeypatch.setenv("CCDA_ALBACORE", str(public_data("production/pol_albacore.txt")))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    assert any("image/png" in data for data in shown)
    if "advice_summary" in path.read_text():
        assert any(">Base fits, and usable" in data.get("text/html", "") for data in shown)
