import pytest

from tests.layouts.tidy import quantiles, tidy


@pytest.fixture
def forecast():
    return tidy()[0].copy()


@pytest.fixture
def observed():
    return tidy()[1].copy()


@pytest.fixture(scope="session")
def model():
    forecast, observed = tidy()
    return forecast.cpit.fit(observed)


@pytest.fixture(scope="session")
def expected(model):
    return quantiles(tidy()[0], model)
