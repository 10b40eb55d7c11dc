"""Every public call says what it returns, and has an example that runs."""

import doctest
import inspect
import shutil

import pytest
import xarray as xr
from conftest import dome, dome_at, dome_table

import icecal_dist as ic
from docs import make_api

CALLS = {
    name: item
    for name, item in make_api.public_objects().items()
    if not (inspect.isclass(item) and issubclass(item, Exception))
}
TABLE, OBSERVED = dome_table(16), dome_at(0.8, 2200)

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")


def names_in(folder):
    study = ic.ingest(dome(TABLE), TABLE, folder / "study.zarr", outputs=["volume"])
    emulator = ic.fit(study)
    return {"study": study, "emulator": emulator, "posterior": ic.calibrate(emulator, OBSERVED)}


def series_in(folder):
    def growing(maps):
        return xr.concat([maps / 2, maps], xr.DataArray([1.0, 2.0], dims="time"))

    study = ic.ingest(growing(dome(TABLE)).transpose("run", ...), TABLE, folder / "series.zarr", outputs=["volume"])
    return {"series_study": study, "series_posterior": ic.calibrate(ic.fit(study), growing(OBSERVED))}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    names_in(folder)
    return folder


@pytest.mark.parametrize("name", CALLS)
def test_each_call_says_what_it_returns_and_has_an_example(name):
    text = inspect.getdoc(CALLS[name])
    assert "Examples\n--------\n>>> " in text
    assert inspect.isclass(CALLS[name]) or "Returns\n-------\n" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_example_runs(name, finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(CALLS[name])
    names = {"ic": ic, "runs": dome(TABLE), "table": TABLE.copy(), "observed": OBSERVED, **names_in(tmp_path)}
    if "series_study" in text:
        names |= series_in(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted
    assert not failed


def test_the_reference_is_made_from_the_docstrings():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), "Run python docs/make_api.py"
