"""Studies with no maps, against answers that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import qmc

import icecal_dist as ic

BOUNDS = {"a": (0, 1), "b": (0, 1)}
FEW = {"chains": 2, "max_steps": 100, "min_ess": 10, "max_rhat": 2}


def outputs_of(table):
    a, b = table["a"], table["b"]
    return table.assign(sum=a + b, twin=2 * (a + b), gap=a - b, first=a, slr_ssp126=b, slr_ssp585=2 * b)


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    table = outputs_of(pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(24), columns=list(BOUNDS)))
    store = tmp_path_factory.mktemp("numbers") / "study.zarr"
    return ic.fit(ic.ingest(None, table, store, outputs=list(table)[2:], bounds=BOUNDS))


def draws(emulator, observations, name="a", **options):
    return ic.calibrate(emulator, observations, **FEW, **options)["posterior"][name].values.ravel()


def test_numbers_of_a_linear_simulator_give_the_textbook_posterior(emulator):
    table = pd.DataFrame({"output": ["sum", "gap"], "value": [1.0, 0.2], "error": [0.06, 0.04]})
    observed = ic.Observation(table, model_error=0.03)
    exact = stats.norm(0.6, np.sqrt(0.06**2 + 0.04**2 + 2 * 0.03**2) / 2)
    assert stats.kstest(draws(emulator, observed), exact.cdf).statistic < 0.06


def test_one_quantity_under_two_names_counts_once(emulator):
    once = [ic.Observation(1.0, of="sum", error=0.05, model_error=0)]
    twice = [*once, ic.Observation(2.0, of="twin", error=0.1, model_error=0)]
    spreads = [(draws(emulator, given, "a") + draws(emulator, given, "b")).std() for given in (once, twice)]
    assert spreads == pytest.approx([0.05, 0.05], rel=0.08)
    with pytest.warns(ic.InputWarning, match="count once"):
        ic.calibrate(emulator, [*once, ic.Observation(1.0, of="sum", error=0.05, model_error=0, name="again")], **FEW)


def test_numbers_that_no_parameters_fit_widen_the_posterior_and_the_odd_one_is_named(emulator):
    values = {"sum": 0.4, "gap": 0.0, "slr_ssp126": 0.2, "first": 0.9}
    observed = [ic.Observation(value, of=name, error=0.02) for name, value in values.items()]
    posterior = ic.calibrate(emulator, observed, **FEW)
    assert posterior["posterior"]["a"].std() > 0.05
    assert posterior["warnings"].attrs["conflict"].startswith("'first' conflicts with 'sum'")
    assert "unmeasured" not in posterior["warnings"].attrs


def test_history_matching_leaves_the_band_that_the_error_allows(emulator):
    match = ic.history_match(emulator, ic.Observation(0.5, of="first", error=0.05), level=0.9973)
    assert match["space_left"].item() == pytest.approx(0.3, abs=0.02)
    match = ic.history_match(emulator, ic.Observation(0.5, of="first", error=0.05, cutoff=1))
    assert match["space_left"].item() == pytest.approx(0.1, abs=0.01)


def test_the_other_calls_need_no_map(emulator):
    errors = ic.validate(emulator)["output_mae"].sel(output="sum")
    assert errors.sel(predictor="emulator") < 0.1 * errors.sel(predictor="nearest run")
    total = ic.sensitivity(emulator, samples=256)["total"]
    np.testing.assert_allclose(total.sel(quantity=["sum", "first"]), [[0.5, 0.5], [1, 0]], atol=0.03)
    assert emulator.predict({"a": 0.3, "b": 0.4})["value"].sel(output="gap").item() == pytest.approx(-0.1, abs=0.005)
    posterior = ic.calibrate(emulator, [ic.Observation(1.0, of="sum", error=0.05)], **FEW)
    batch = ic.suggest(emulator, posterior, 3)
    assert (abs(batch["a"] + batch["b"] - 1) < 0.25).all()
    with pytest.raises(ic.InputError, match="has no maps"):
        _ = emulator.study.runs
    with pytest.raises(ic.InputError, match="`like`"):
        ic.check(emulator)


def test_labels_get_their_exact_probabilities_whatever_they_are_called(tmp_path):
    shifts = np.array([0.0, 0.6, 1.2])
    table = pd.DataFrame({"a": qmc.LatinHypercube(1, rng=0).random(30)[:, 0], "code": np.arange(30) % 3})
    table["y"] = table["a"] + shifts[table["code"]]
    prior = np.array([0.2, 0.3, 0.5])
    exact = prior * (stats.norm.cdf(0.9 - shifts, 0, 0.2) - stats.norm.cdf(0.9 - shifts - 1, 0, 0.2))
    for names in (["x", "y", "z"], [7, 2, 5]):
        named = table.assign(code=np.array(names)[table["code"]])
        options = {"outputs": "y", "categorical": "code", "bounds": {"a": (0, 1)}}
        emulator = ic.fit(ic.ingest(None, named, tmp_path / f"{names[0]}.zarr", **options))
        priors = {"code": dict(zip(names, prior, strict=True))}
        labels = draws(emulator, ic.Observation(0.9, error=0.2, model_error=0), "code", priors=priors)
        np.testing.assert_allclose([np.mean(labels == name) for name in names], exact / exact.sum(), atol=0.04)


def test_a_known_number_must_lie_within_the_runs(tmp_path):
    table = outputs_of(pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(12), columns=list(BOUNDS)))
    study = ic.ingest(
        None, [table[["a", "b"]], table[["gap", "sum"]][::-1]], tmp_path / "study.zarr", outputs="sum", known="a"
    )
    emulator = ic.fit(study)
    observed = ic.Observation(1.0, error=0.02)
    assert np.median(draws(emulator, observed, "b", known={"a": 0.3})) == pytest.approx(0.7, abs=0.01)
    with pytest.raises(ic.InputError, match="which the runs do not cover"):
        ic.calibrate(emulator, observed, known={"a": 1.5})
