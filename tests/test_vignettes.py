import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[1] / "vignettes"


@pytest.mark.parametrize("script", sorted(FOLDER.glob("[a-z]*.py")), ids=lambda script: script.stem)
def test_a_vignette_runs(script, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    runpy.run_path(str(script), run_name="__main__")
    pyplot.close("all")
    assert any((tmp_path / "output").iterdir())
