"""A map of any sign, such as a rate of thinning: a mean and components, with nothing absent.

Its basis does not depend on where zero is. So it is fitted to the runs lifted clear of zero, as a map that is
present everywhere, and then lowered again.
"""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from ..data.ensemble import Ensemble

_CERTAIN = 1e3  # a logit whose chance is 1, however it is scaled


@dataclass(frozen=True)
class Lift:
    height: float

    @classmethod
    def clear_of_zero(cls, ensemble: Ensemble) -> "Lift":
        """By the runs' whole range, so that no emulated run comes near it either."""
        lowest, highest = da.compute(da.nanmin(ensemble.values), da.nanmax(ensemble.values))
        return cls(float(highest - 2 * lowest))

    def raised(self, ensemble: Ensemble) -> Ensemble:
        return replace(ensemble, lift=self.height, total=ensemble.total + self.height * ensemble.present)

    def lowered(self, table: da.Array, presence_components: int) -> da.Array:
        """The table of cells (p, columns) of the runs themselves, from that of the lifted runs."""
        return table.map_blocks(self._lowered, presence_components, meta=table._meta)

    def _lowered(self, table: np.ndarray, presence_components: int) -> np.ndarray:
        table = table.copy()
        table[:, 0] = _CERTAIN
        table[:, 1 : presence_components + 1] = 0
        table[:, [presence_components + 3, -2]] -= self.height
        return table
