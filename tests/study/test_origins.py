"""Results find each other by key: no rename, overwrite or order of calls changes what a summary says."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, SMALL, dome, dome_at, dome_table
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import icecal_dist as ic
from icecal_dist.storage.keys import key

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")

TABLE = dome_table(20).assign(scenario=["control", "high"] * 10, mass=lambda table: table["volume"])
TABLE["rise"] = TABLE["radius"] + 10 * (TABLE["scenario"] == "high")
TABLE = TABLE.drop(columns="volume")
KINDS = {"outputs": ["mass", "rise"], "known": ["scenario"]}
CONTROL = {"known": {"scenario": "control"}}
HIGH = {"known": {"scenario": "high"}}


def mass(value=1.2, name="mass"):
    return ic.Observation(value, of="mass", error=0.1, model_error=0, name=name)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    store = tmp_path_factory.mktemp("numbers") / "study.zarr"
    ic.fit(ic.ingest(None, TABLE, store, **KINDS), name="main")
    return store


@pytest.fixture
def emulator(fitted, store):
    return ic.open(shutil.copytree(fitted, store)).emulators["main"]


def gists(study, posterior):
    return " ".join(finding.gist for finding in ic.summary(study, posterior).verdict.findings)


def test_a_key_changes_with_its_kind_its_version_and_each_input():
    values = np.array([1.0, np.nan])
    keys = [
        key("a", 1, x=values),
        key("b", 1, x=values),
        key("a", 2, x=values),
        key("a", 1, y=values),
        key("a", 1, x=values, y=None),
        key("a", 1, x=np.array([1.0, -1])),
        key("a", 1, x=values[None]),
    ]
    assert len(set(keys)) == len(keys)
    assert key("a", 1, x=np.array([1.0, -np.nan])) == keys[0]


def test_a_posterior_keeps_its_projection_under_another_name(emulator):
    ic.project(emulator, ic.calibrate(emulator, mass(), **CONTROL, **QUICK), "rise", error=2.0)
    final = ic.calibrate(emulator, mass(), name="final", **CONTROL, **QUICK)
    row = ic.summary(emulator.study, "final").table.loc["rise"]
    assert row["95%"] == np.quantile(ic.project(emulator, final, "rise", error=2.0), 0.95)


def test_the_error_that_was_asked_for_last_counts_and_a_scenarios_reaches_the_exported_control(emulator, tmp_path):
    posterior = ic.calibrate(emulator, mass(), **CONTROL, **QUICK)
    for error in (2.0, 0.5, 2.0):
        ic.project(emulator, posterior, "rise", error=error, **HIGH)
    table = ic.summary(emulator.study, posterior).table
    assert table.index[table["kind"] == "projection"].tolist() == ["rise under scenario = high"]
    draws = pd.read_csv(ic.export(emulator.study, posterior, tmp_path, figures=False)[0])
    for column in ("rise", "rise under scenario = high"):
        assert draws[column].std() == pytest.approx(2, rel=0.2)


def test_a_renamed_observation_renames_its_posterior_and_changes_no_number(emulator):
    first = ic.calibrate(emulator, mass(name="old"), name="final", **CONTROL, **QUICK)
    second = ic.calibrate(emulator, mass(name="new"), name="final", **CONTROL, **QUICK)
    assert second["posterior"].to_dataset().identical(first["posterior"].to_dataset())
    assert "'new'" in ic.summary(emulator.study, "final").methods
    with pytest.raises(ic.InputError, match="already holds a different result"):
        ic.calibrate(emulator, mass(1.5), name="final", **CONTROL, **QUICK)


def test_a_replaced_emulator_keeps_its_own_history(emulator):
    study = emulator.study
    ic.validate(emulator)
    earlier = ic.calibrate(emulator, mass(), **CONTROL, **QUICK)
    replacement = ic.fit(study, exclude=range(10), name="main", overwrite=True)
    assert "has not been validated" in gists(study, ic.calibrate(replacement, mass(), **CONTROL, **QUICK))
    assert "has not been validated" not in gists(study, earlier)
    assert ic.summary(study, earlier).methods.startswith("We used 20 runs")


def test_an_export_leaves_nothing_of_the_one_that_it_replaces_and_all_of_the_users(emulator, tmp_path):
    posterior = ic.calibrate(emulator, mass(), **CONTROL, **QUICK)
    ic.export(emulator.study, posterior, tmp_path / "out")
    figures = tmp_path / "out" / "figures"
    assert (figures / "projection-rise.csv").exists()
    (figures / "mine.png").write_bytes(b"mine")
    ic.export(emulator.study, posterior, tmp_path / "out", overwrite=True, figures=False)
    assert [path.name for path in figures.iterdir()] == ["mine.png"]


def test_a_check_counts_only_for_the_observations_that_it_tested(store):
    table = dome_table(16)
    study = ic.ingest(dome(table), table, store, outputs=["volume"])
    emulator = ic.fit(study, **SMALL)
    ic.check(emulator, runs=2)
    number = ic.Observation(1.2, of="volume", error=0.1, model_error=0)
    assert "have not been tested" in gists(study, ic.calibrate(emulator, number, **QUICK))
    assert "have not been tested" not in gists(study, ic.calibrate(emulator, dome_at(0.8, 2000), **QUICK))


STUDY = """
ensemble = {{ runs = "runs.nc", table = "table.csv", outputs = ["mass", "rise"], known = ["scenario"] }}
fit = {{ presence_components = 2, thickness_components = 2 }}
validation = {{ enabled = false }}
observations = [{{ source = "{outline}", data = "binary" }}, {{ source = "points.csv", error = 20 }}]
calibration = {{ known = {{ scenario = "control" }}, chains = 2, max_steps = 8 }}
projection = {{ outputs = ["rise"], known = {{ scenario = "high" }}, error = {{ rise = 2.0 }} }}
check = {{ runs = 2 }}
report = {{ enabled = false }}
"""


@pytest.mark.slow
def test_a_study_of_an_outline_and_points_keeps_its_check_and_its_scenario_when_a_file_is_renamed(tmp_path):
    dome(TABLE).to_netcdf(tmp_path / "runs.nc")
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    truth = dome_at(0.8, 2000)
    truth[6].to_dataframe().to_csv(tmp_path / "points.csv")
    tables = []
    for outline in ("first.nc", "renamed.nc"):
        truth.to_netcdf(tmp_path / outline)
        (tmp_path / "study.toml").write_text(STUDY.format(outline=outline))
        results = ic.run(tmp_path / "study.toml")
        (posterior,) = results.posteriors
        assert "have not been tested" not in gists(results.study, posterior)
        tables.append(ic.summary(results.study, posterior).table)
    pd.testing.assert_frame_equal(*tables)
    assert tables[1].loc["rise under scenario = high", "median"] == pytest.approx(10.8, abs=0.8)


class AnyOrderOfCalls(RuleBasedStateMachine):
    """Keeps the final inputs beside a study that has seen every earlier one. Names are reused on purpose."""

    names = st.sampled_from([None, "a", "b"])

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.fresh_studies = {}

    def teardown(self):
        shutil.rmtree(self.folder)

    @initialize()
    def start(self):
        self.inputs = {"factor": 1, "added": False, "fit": {}, "observed": (2000, "map"), "prior": None}
        self.asked = {}  # the further calls made, by the inputs that they were made with
        self.study = self.ingested("study.zarr")
        self.refit(None)

    def ingested(self, name):
        table = TABLE.assign(rise=TABLE["rise"] * self.inputs["factor"])
        study = ic.ingest(dome(table)[:16], table[:16], self.folder / name, overwrite=True, **KINDS)
        return ic.add_runs(study, dome(table)[16:], table[16:]) if self.inputs["added"] else study

    def fit(self, study, **naming):
        return ic.fit(study, presence_components=2, thickness_components=2, **self.inputs["fit"], **naming)

    def calibrate(self, emulator, **naming):
        return ic.calibrate(emulator, self.observation, chains=2, max_steps=8, **self.assumptions, **naming)

    @property
    def observation(self):
        height, name = self.inputs["observed"]
        return ic.Observation(dome_at(0.8, height), name=name)

    @property
    def assumptions(self):
        return CONTROL | {"priors": self.inputs["prior"]}

    @property
    def calls(self):
        """Those that bear on the final inputs: a check outlives a rename, and a projection is of one posterior."""
        inputs = self.inputs
        unlabelled = inputs | {"observed": inputs["observed"][0]}
        return self.asked.setdefault(repr(unlabelled), {}), self.asked.setdefault(repr(inputs), {})

    def refit(self, name):
        self.emulator = self.fit(self.study, name=name, overwrite=True)
        self.posterior = self.calibrate(self.emulator)

    @rule(name=names)
    def ingest_changed_outputs(self, name):
        self.inputs |= {"factor": 3 - self.inputs["factor"], "added": False}
        self.asked = {}
        self.study = self.ingested("study.zarr")
        self.refit(name)

    @precondition(lambda self: not self.inputs["added"])
    @rule(name=names)
    def add_runs(self, name):
        self.inputs["added"] = True
        table = TABLE.assign(rise=TABLE["rise"] * self.inputs["factor"])
        ic.add_runs(self.study, dome(table)[16:], table[16:])
        self.refit(name)

    @rule(name=names, exclude=st.sampled_from([{}, {"exclude": [0, 1]}]))
    def fit_again(self, name, exclude):
        self.inputs["fit"] = exclude
        self.refit(name)

    @rule(
        name=names,
        observed=st.tuples(st.sampled_from([2000, 2400]), st.sampled_from(["map", "renamed"])),
        prior=st.sampled_from([None, {"radius": "log-uniform"}]),
    )
    def calibrate_again(self, name, observed, prior):
        self.inputs |= {"observed": observed, "prior": prior}
        self.posterior = self.calibrate(self.emulator, name=name, overwrite=True)

    @rule(error=st.sampled_from([0.5, 2.0]))
    def project(self, error):
        self.calls[1]["project"] = error
        ic.project(self.emulator, self.posterior, "rise", error=error, **HIGH)

    @rule()
    def check(self):
        self.calls[0]["check"] = True
        ic.check(self.emulator, runs=2, like=self.observation, **self.assumptions)

    @rule()
    def export(self):
        ic.export(self.study, self.posterior, self.folder / "out", overwrite=True, figures=False)
        written = pd.read_csv(self.folder / "out" / "summary.csv", index_col=0)
        np.testing.assert_allclose(written["median"], self.fresh_summary().table["median"])
        assert xr.load_dataset(self.folder / "out" / "maps.nc").attrs["posterior"] == self.posterior.attrs["name"]

    def fresh_summary(self):
        checked, projected = self.calls
        state = repr((self.inputs, checked, projected))
        if state not in self.fresh_studies:
            study = self.ingested(f"fresh-{len(self.fresh_studies)}.zarr")
            emulator = self.fit(study)
            posterior = self.calibrate(emulator)
            if checked:
                ic.check(emulator, runs=2, like=self.observation, **self.assumptions)
            if projected:
                ic.project(emulator, posterior, "rise", error=projected["project"], **HIGH)
            self.fresh_studies[state] = ic.summary(study, posterior)
        return self.fresh_studies[state]

    @invariant()
    def the_summary_is_that_of_a_fresh_study(self):
        summary = ic.summary(self.study, self.posterior)
        fresh = self.fresh_summary()
        pd.testing.assert_frame_equal(summary.table, fresh.table)
        assert summary.verdict == fresh.verdict
        assert summary.methods == fresh.methods


TestAnyOrderOfCalls = pytest.mark.slow(AnyOrderOfCalls.TestCase)
TestAnyOrderOfCalls.settings = settings(max_examples=4, stateful_step_count=8, phases=[Phase.generate])
