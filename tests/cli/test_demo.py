import re
import sys

import numpy as np
import pytest
import xarray as xr

import cpit_xr
from tests.cli.running import refusal, succeed


@pytest.fixture(autouse=True)
def small_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys.modules["cpit_xr.cli.demo"], "_ROWS", 2)
    monkeypatch.setattr(sys.modules["cpit_xr.cli.demo"], "_COLUMNS", 3)


def test_the_demo_scores_the_model_that_it_writes(tmp_path):
    output = succeed("demo").stdout
    assert "Synthetic" in output
    test = cpit_xr.synthetic_pairs("precipitation", n_time=1095, n_lat=2, n_lon=3).sel(time="2020")
    pred = test.cpit.predict(cpit_xr.load_model("cpit-demo/model.nc"))
    raw, calibrated = map(float, re.search(r"^CRPS +(\S+) +(\S+)$", output, re.M).groups())
    assert calibrated < raw
    expected = pred.verify(test.observed, dim=..., weights="area").crps
    assert calibrated == pytest.approx(float(expected), rel=1e-3)
    written = xr.load_dataset("cpit-demo/predictions.nc")
    np.testing.assert_allclose(written.quantiles.sel(quantile=0.95), pred.quantile(0.95))
    assert "Synthetic" in (tmp_path / "cpit-demo/report.html").read_text()
    assert "--overwrite" in refusal("demo")


def test_without_matplotlib_it_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for _ in range(2):
        result = succeed("demo", "-o", "out", "--overwrite", "--quiet")
    assert "cpit-xr[matplotlib]" in result.stderr
    assert {file.name for file in (tmp_path / "out").iterdir()} == {"model.nc", "predictions.nc"}
