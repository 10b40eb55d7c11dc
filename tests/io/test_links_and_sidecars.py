"""Signed links, file:// addresses, and formats that come as several files."""

import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pytest
import shapely
import xarray as xr
from files import RUNS, TABLE, datum_on, on, write_features, write_runs

import icecal_dist as ic
from icecal_dist.storage.folder import Folder, without_secrets

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.errors.InputWarning")
QUERY = "?Expires=1&auth=hidden%2Fup%3D"


@pytest.fixture
def web(tmp_path):
    """The address of the test's folder on a server that lists nothing, and wants a query letter for letter."""

    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            if "?" in self.path and not self.path.endswith(QUERY):
                return self.send_error(403)
            return super().send_head()

        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_signed_links_are_read_and_never_stored(web, tmp_path):
    RUNS.to_netcdf(tmp_path / "runs.nc")
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    box = shapely.box(-1e7, -1e7, 1e7, float(RUNS.y[9]) + 1)
    write_features(tmp_path / "basin.shp", [box], "EPSG:3031")
    runs, table, region = (f"{web}/{name}{QUERY}" for name in ("runs.nc", "table.csv", "basin.shp"))
    study = ic.ingest(runs, table, tmp_path / "study", region=region)
    np.testing.assert_array_equal(study.runs[:, :10], RUNS[:, :10])
    assert not any(b"hidden" in path.read_bytes() for path in (tmp_path / "study").rglob("*.json"))

    RUNS[0, 8:10, 8:10].to_dataframe().drop(columns="run").to_csv(tmp_path / "marks.csv")
    datum = datum_on(study.ensemble.map().cells, f"{web}/marks.csv{QUERY}")
    assert (datum.covered.sum(), datum.label, datum.where) == (4, "marks", f"{web}/marks.csv")
    with pytest.raises(ic.InputError) as refusal:
        on(study, f"{web}/none.csv{QUERY}")
    assert "hidden" not in str(refusal.value)
    assert json.loads(without_secrets(json.dumps([{"source": runs, "of": "a@b"}]))) == [
        {"source": f"{web}/runs.nc", "of": "a@b"}
    ]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_consolidated_zarr_on_the_web(version, web, tmp_path, store):
    RUNS.to_zarr(tmp_path / "runs.zarr", consolidated=True, zarr_format=version)
    np.testing.assert_array_equal(ic.ingest(f"{web}/runs.zarr", TABLE, store).runs, RUNS)


def test_a_study_at_a_file_address(tmp_path):
    ic.ingest(RUNS, TABLE, (tmp_path / "my study").as_uri())
    np.testing.assert_array_equal(ic.open(tmp_path / "my study").runs, RUNS)


def test_brackets_in_a_key(tmp_path, store):
    memory = fsspec.filesystem("memory")
    root = f"/{tmp_path.name}/set[1]"
    write_runs(tmp_path)
    for path in tmp_path.glob("*.nc"):
        memory.pipe_file(f"{root}/a[b]{path.name}", path.read_bytes())
    np.testing.assert_array_equal(ic.ingest(f"memory://{root}/a[b]run_{{run}}.nc", TABLE, store).runs, RUNS)
    Folder.at(f"memory://{root}").remove("")
    assert not memory.find(root)


@pytest.mark.parametrize(("name", "order"), [("depth.flt", "<"), ("depth.hdr", ">")])
def test_esri_binary_grids(name, order, web, tmp_path):
    field = RUNS[0].drop_vars("run")
    step = float(field.x[1] - field.x[0])
    field = field.assign_coords(y=field.y.copy(data=step * np.arange(field.y.size)))
    corner = f"xllcorner {float(field.x[0]) - step / 2}\nyllcorner {-step / 2}\ncellsize {step}\nNODATA_value -9999"
    words = {"<": "LSBFIRST", ">": "MSBFIRST"}
    (tmp_path / "depth.hdr").write_text(
        f"ncols {field.x.size}\nnrows {field.y.size}\n{corner}\nbyteorder {words[order]}\n"
    )
    values = xr.where(field > 0, field, -9999).values[::-1].astype(f"{order}f4")
    values.tofile(tmp_path / "depth.flt")
    for source in (tmp_path / name, f"{web}/{name}"):
        np.testing.assert_allclose(on(field, source), field.where(field > 0), rtol=1e-6)
    values[:-1].tofile(tmp_path / "depth.flt")
    with pytest.raises(ic.InputError, match="truncated"):
        on(field, tmp_path / name)
