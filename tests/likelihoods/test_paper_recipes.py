"""The paper's synthetic observation, and where its discrepancy has its knots."""

import numpy as np
import xarray as xr
from conftest import dome, dome_at, dome_table
from scipy.spatial.distance import cdist

import icecal_dist as ic
from icecal_dist.likelihoods.paper import discrepancy


def test_the_synthetic_observation_both_adds_and_removes(store):
    table = dome_table(10)
    small = dome_at(0.5, 1000)
    runs = xr.concat([small.roll(x=step) for step in range(10)], "run").assign_coords(run=table["run"].values)
    made = ic.synthetic_observation(ic.ingest(runs, table, store, outputs=["volume"]), 0)
    assert ((made > 0) & (small == 0)).any()
    assert ((made == 0) & (small > 0)).any()


def test_the_knots_lie_in_the_region(store, monkeypatch):
    table, observed = dome_table(12), dome_at(0.7, 1500)
    region = (observed.x > 1e5) & (observed.y > 1e5)
    study = ic.ingest(dome(table), table, store, outputs=["volume"], region=region.transpose("y", "x"))
    model = ic.fit(study, "paper", presence_components=2, thickness_components=2).model.map()
    knots = []
    monkeypatch.setattr(discrepancy, "cdist", lambda cells, at: knots.append(at) or cdist(cells, at))
    values = observed.where(region).values.ravel()
    discrepancy.thickness_likelihood(model, values, 40, 10, 90.0)
    inside = model.ensemble.cells.positions[model.ensemble.cells.used]
    assert len(knots[0]) == 40
    assert np.all((knots[0] >= inside.min(axis=0) - 1e-9) & (knots[0] <= inside.max(axis=0) + 1e-9))
