import pytest

import cpit_xr


@pytest.fixture(scope="session")
def pairs():
    """Synthetic temperatures from 2018-01-01, for 400 days."""
    return cpit_xr.synthetic_pairs(n_time=400, n_member=8, n_lat=3, n_lon=4).compute()


@pytest.fixture
def folder(pairs, tmp_path, monkeypatch):
    """The working directory, which holds pairs.nc."""
    monkeypatch.chdir(tmp_path)
    pairs.to_netcdf("pairs.nc")
    return tmp_path
