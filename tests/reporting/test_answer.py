"""The sentences with which a summary opens."""

import pytest

from icecal_dist.reporting.estimates import Chance
from icecal_dist.reporting.summary import _likeliest


@pytest.mark.parametrize(
    ("first", "said"),
    [
        (0.53, "The data do not settle law: cubic has a probability of 53%, and linear of 47%."),
        (0.96, "The data favour cubic for law, with a probability of 96%."),
    ],
)
def test_a_label_is_stated_in_proportion_to_its_probability(first, said):
    labels = [Chance("law", "linear", 1 - first, 0.5, None), Chance("law", "cubic", first, 0.5, None)]
    assert _likeliest(labels) == said
