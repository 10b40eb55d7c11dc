"""`compare`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..sampling.posterior import draws_of, labels_of

_LEVELS = {"5%": 0.05, "median": 0.5, "95%": 0.95}


def compare(posteriors: Sequence[xr.DataTree] | Mapping[str, xr.DataTree]) -> pd.DataFrame:
    """Posteriors side by side, of one study or of several. `ic.plot.compare` draws them.

    Parameters
    ----------
    posteriors
        A list, or a dict by the names to show. A group such as `posterior["prior"]` may be one of them.

    Returns
    -------
    DataFrame
        A row for each parameter and each posterior that has it, with its `5%`, `median` and `95%` points in the
        table's units. A categorical parameter has rows such as "law = weertman", with their `probability`.

    Examples
    --------
    >>> ic.compare([posterior, posterior["prior"]]).loc["radius"].columns.tolist()
    ['5%', 'median', '95%']
    """
    rows: dict[str, dict[str, dict[str, float]]] = {}
    for name, posterior in named_posteriors(posteriors).items():
        labels = labels_of(posterior)
        for parameter, draws in draws_of(posterior)[0].items():
            if parameter in labels:
                for label in labels[str(parameter)]:
                    rows.setdefault(f"{parameter} = {label}", {})[name] = {
                        "probability": np.mean(draws.values == label)
                    }
            else:
                ends = np.quantile(draws.values, list(_LEVELS.values()))
                rows.setdefault(str(parameter), {})[name] = dict(zip(_LEVELS, ends, strict=True))
    flat = {(parameter, name): row for parameter, by_name in rows.items() for name, row in by_name.items()}
    table = pd.DataFrame(list(flat.values()), pd.MultiIndex.from_tuples(flat, names=["parameter", "posterior"]))
    return table[[column for column in (*_LEVELS, "probability") if column in table]]


def named_posteriors(posteriors: Sequence[xr.DataTree] | Mapping[str, xr.DataTree]) -> dict[str, xr.DataTree]:
    """By their own names, numbered where those repeat."""
    if isinstance(posteriors, xr.DataTree) or not isinstance(posteriors, list | tuple | Mapping) or not posteriors:
        raise InputError("Give `compare` a list of posteriors, or a dict of them by name.")
    if isinstance(posteriors, Mapping):
        return dict(posteriors)
    names = [draws_of(posterior)[1] for posterior in posteriors]
    names = [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]
    return dict(zip(names, posteriors, strict=True))
