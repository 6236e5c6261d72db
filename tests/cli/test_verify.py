import re

import pytest
from click.testing import CliRunner

import cpit_xr
from cpit_xr.cli.main import main

PAIRS = cpit_xr.synthetic_pairs("precipitation", n_time=500, n_member=8, n_lat=2, n_lon=3).load()
TRAINING, LATER = PAIRS.sel(time="2018"), PAIRS.sel(time="2019")


@pytest.fixture(scope="module")
def model():
    return TRAINING.cpit.fit(bias="global", bounds=(0, None))


@pytest.fixture
def verify(model, tmp_path_factory):
    def run(*options, pairs=PAIRS):
        folder = tmp_path_factory.mktemp("verify")
        files = [str(folder / name) for name in ("model.nc", "pairs.nc")]
        model.save(files[0])
        pairs.to_netcdf(files[1])
        return CliRunner().invoke(main, ["verify", *files, "--quiet", *options])

    return run


def rows(result, label):
    """Return the raw and the calibrated figure of every row that has `label`."""
    assert result.exit_code == 0, result.output
    found = re.findall(rf"{label} +([-\d.e]+) +([-\d.e]+)$", result.stdout, re.MULTILINE)
    return [float(figure) for row in found for figure in row if figure != "-"]


def test_the_table_holds_the_scores_of_the_python_interface(verify, model):
    result = verify("--start", "2019", "--thresholds", "1", "--area-weights")
    options = {"dim": ..., "weights": "area"}
    both = LATER.cpit.predict(), LATER.cpit.predict(model)
    scores = [
        pred.verify(
            LATER.observed, levels=0.9, thresholds=1, climatology=TRAINING.observed, **options
        )
        for pred in both
    ]
    labels = {"CRPS": "crps", "coverage at 0.9": "coverage", "Brier skill above 1": "brier_skill"}
    for label, name in labels.items():
        assert rows(result, label) == pytest.approx([float(one[name]) for one in scores], rel=1e-3)
    compared = cpit_xr.compare_scores(
        *(pred.crps(LATER.observed) for pred in both[::-1]), **options
    )
    assert rows(result, "interval from") == pytest.approx([float(compared.skill_lower)], rel=1e-3)
    assert result.stderr == ""


def test_a_forecast_in_other_units_scores_the_same(verify):
    in_metres = PAIRS.assign({name: (PAIRS[name] / 1000).assign_attrs(units="m") for name in PAIRS})
    expected = rows(verify("--start", "2019"), "CRPS")
    assert rows(verify("--start", "2019", pairs=in_metres), "CRPS") == pytest.approx(expected, 1e-3)


def test_kept_dimensions_and_groups_get_rows_of_their_own(verify):
    result = verify("--start", "2019", "--over", "time,lon", "--by", "time.season", "--smooth")
    assert rows(result, "cases")[::2] == [59 * 3, 76 * 3] * 2


def test_only_the_test_cases_of_a_split_count(verify):
    pairs = LATER.cpit.split(how="chronological")
    assert rows(verify(pairs=pairs), "cases") == [45 * 6] * 2


def test_a_record_too_short_to_resample_still_gets_its_scores(verify):
    result = verify("--start", "2019-05-10")
    assert rows(result, "cases") == [6 * 6] * 2
    assert "interval from" not in result.stdout


def test_training_cases_bring_a_warning(verify):
    assert "fitted on 365 of these 500 times" in verify().stderr


@pytest.mark.parametrize(
    ("options", "pairs", "message"),
    [
        (["--levels", "90"], LATER, "must lie between 0 and 1"),
        (["--over", "height"], LATER, "'height' is not a dimension"),
        (["--block", "soon"], LATER, "block"),
        ([], LATER.assign(observed=LATER.observed.where(False)), "no case has both"),
        ([], LATER.cpit.split(bias=0.5, calibration=0.5), "labels no case"),
    ],
)
def test_a_mistake_is_one_line(verify, options, pairs, message):
    result = verify(*options, pairs=pairs)
    assert result.exit_code == 1
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
