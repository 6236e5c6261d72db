import re

import pytest
import xarray as xr

import cpit_xr
from tests.cli.running import refusal, storage_arguments, succeed

pytest_plugins = ["tests.replica.fixtures"]

RAIN = "total_precipitation_24hr"
OCTOBER = ["--resolution=64x32", "--start=2019-10", "--end=2019-10"]


@pytest.fixture
def extract(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ["extract", RAIN, *OCTOBER, *storage_arguments(server.storage_options)]


def october(server, **options):
    return cpit_xr.open_weatherbench2(
        RAIN, resolution="64x32", time="2019-10", storage_options=server.storage_options, **options
    )


def test_targets_come_from_one_pass_whose_cost_was_announced(extract, server):
    result = succeed(
        *extract,
        *("-o", "targets.zarr", "--covariates=u850"),
        *("--target", "mean:europe"),
        *("--target", "p95=quantile:0.95:35,75,-12.5,42.5"),
        *("--target", "taiwan=point:22.5,120"),
    )
    downloads = server.chunk_downloads()
    assert set(downloads.values()) == {1}
    assert f"reads {len(downloads)} objects" in result.stdout
    targets = {
        "mean:europe": cpit_xr.AreaMean("europe"),
        "p95": cpit_xr.AreaQuantile(0.95, "europe"),
        "taiwan": cpit_xr.Point(lat=22.5, lon=120),
    }
    expected = october(server, covariates=["u850"]).cpit.reduce(targets)
    xr.testing.assert_equal(xr.load_dataset("targets.zarr"), expected)
    succeed("fit", "targets.zarr", "--features=u850", "-o", "model.nc")


def test_a_cropped_grid_at_two_leads(extract, server):
    succeed(*extract, "--region=europe", "--lead=24h,48h", "-o", "grid.zarr")
    expected = october(server, lead=["24h", "48h"]).cpit.crop("europe")
    xr.testing.assert_equal(xr.load_dataset("grid.zarr"), expected)


def test_a_dry_run_reads_no_data_and_writes_nothing(extract, server, tmp_path):
    result = succeed(*extract, "--region=europe", "-o", "grid.zarr", "--dry-run")
    assert re.search(r"\d+ objects, about [\d.]+ MB to transfer", result.stdout)
    assert not server.chunk_downloads()
    assert not list(tmp_path.iterdir())


def test_a_server_that_stays_down_is_named_and_finished_blocks_are_kept(
    extract, server, quick_retries
):
    job = [*extract, "--target=mean:europe", "-o", "out.zarr", "--quiet", "--threads=1"]
    server.inject(503, rf"ifs_ens.*/{RAIN}/327\.", times=None)
    assert "could not read gs://weatherbench2/datasets/ifs_ens/" in refusal(*job)
    read_before = {key for key in server.chunk_downloads("ifs_ens") if "/327." not in key}
    assert "in: lead)" in refusal(*job, "--lead=48h")
    assert "in: target)" in refusal(*job, "--target=mean:tropics")
    server.reset()
    succeed(*job)
    assert read_before
    assert read_before.isdisjoint(server.chunk_downloads("ifs_ens"))
    expected = october(server).cpit.regional_mean("europe")
    xr.testing.assert_equal(xr.load_dataset("out.zarr").squeeze("target", drop=True), expected)


def test_a_local_mirror_is_never_an_output(replica):
    root = replica / "weatherbench2/datasets"
    store = next(root.glob("era5/*2023*"))
    job = ["extract", RAIN, *OCTOBER, "--root", root, "--region=europe"]
    assert "the input" in refusal(*job, "-o", store, "--overwrite")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either --target or --region"),
        ("--target mean:atlantis", "europe"),
        ("--target median:europe", "quantile:Q:REGION"),
        ("--target quantile:95:europe", "from 0 to 1"),
        ("--target a=mean:europe --target a=mean:tropics", "same name"),
        ("--region 0,0.1,1,1.1", "is empty"),
        ("--region europe --lead 12h", "all NaN"),
        ("--region europe --lead 24", "not a duration"),
    ],
)
def test_a_mistake_gets_one_line_before_any_download(arguments, message, extract, server):
    assert message in refusal(*extract, "-o", "out.zarr", *arguments.split())
    assert not server.chunk_downloads()
