"""Every way of decoding scores gives the same values."""

import numpy as np
import pytest

from icecal_dist.data.transforms import Transform
from icecal_dist.emulators.decoder import Decoder, Forecast
from icecal_dist.gp.warp import Warp

HIGHEST = 1.0


def response_of(transform):
    """Three cells and one component of each part. The presence score decides the first two, in opposite ways."""
    presence = [[0, 50, 5, 5], [0, -50, 5, 5], [-50, 0, 0, 10]]
    thickness = [[0.5, 1, HIGHEST, 0], [0.5, -1, HIGHEST, 0], [0, 0, 0, 0]]
    return Decoder(np.hstack([presence, thickness]), 1, Transform.named(transform))


def certain(scores):
    return Forecast(scores[None], np.zeros((1, *scores.shape)), np.ones((1, len(scores))))


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        ("q", [[2.5, 0, 0], [0, np.exp(-1.5), 0], [40.5, 0, 0]]),
        ("identity", [[2.5, 0, 0], [0, 0, 0], [40.5, 0, 0]]),
        ("log", [[3 * np.exp(HIGHEST), 0, 0], [0, np.exp(-0.5), 0], [3 * np.exp(HIGHEST), 0, 0]]),
    ],
)
def test_known_scores_give_one_map_by_every_route(transform, expected):
    response = response_of(transform)
    scores = np.array([[1.0, 2.0], [-1.0, 1.0], [1.0, 40.0]])
    forecast = certain(scores)
    value, mean, _, _ = response.predict(forecast)
    for maps in (response.decode(scores), response.best(forecast), response.draw(0, forecast, [0]), value, mean):
        np.testing.assert_allclose(maps, expected, rtol=1e-5, atol=1e-9)


def test_a_cell_that_no_run_observed_is_missing():
    response = response_of("q")
    response.table[2, 3] = 0
    forecast = certain(np.ones((1, 2)))
    assert np.isnan(response.predict(forecast)[0, 0]).tolist() == [False, False, True]
    assert np.isnan(response.draw(0, forecast, [0])[0]).tolist() == [False, False, True]


@pytest.mark.parametrize(
    "warp", [Warp.linear(np.array([2.0, 6.0])), Warp.linear(np.zeros(3)), Warp((0, 1, 5), (0, 0.8, 1))]
)
def test_a_number_is_decoded_as_it_was_encoded(warp):
    values = np.linspace(-3, 9, 25)
    np.testing.assert_allclose(warp.inverse(warp(values)), values, atol=1e-12)
