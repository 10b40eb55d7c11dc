"""The paper's recipe for a synthetic observation (section 5.2): a run plus a synthetic discrepancy."""

import numpy as np

from ..data.ensemble import MapEnsemble
from ..data.transforms import PAPER_THICKNESS
from ..likelihoods.paper.discrepancy import PAPER_RANGE_SHARE
from ..parallel import blockwise
from ..settings import SyntheticSettings

_NEAREST_SHARE = 0.3
_WAVES = 512


def off_centre_run(ensemble: MapEnsemble) -> int:
    """A run with something present, about halfway between the centre of the box and a corner."""
    corner = np.where(np.arange(ensemble.unit.shape[1]) % 2, 0.25, 0.75)
    distance = np.linalg.norm(ensemble.unit - corner, axis=1)
    typical_size = ensemble.present >= 0.5 * np.median(ensemble.present[ensemble.present > 0])
    return int(np.where(typical_size, distance, np.inf).argmin())


def synthetic_values(ensemble: MapEnsemble, position: int, settings: SyntheticSettings) -> np.ndarray:
    """The contaminated map (p,) of one run."""
    truth = ensemble.run(position)
    blocks = blockwise.blocks_of(ensemble.values)
    distances = blockwise.sum_blocks(_distances, blocks, position=position)
    distances[position] = np.inf
    nearest = np.argsort(distances, kind="stable")[: max(1, round(_NEAREST_SHARE * len(distances)))]
    shifted = np.concatenate(blockwise.each_block(_shifted, blocks, position=position, nearest=nearest))
    square_metre = (ensemble.typical / PAPER_THICKNESS) ** 2
    rng = np.random.default_rng(settings.seed)
    cells = ensemble.cells
    error = exponential_field(cells.positions / (settings.range_km or PAPER_RANGE_SHARE * cells.extent), rng)
    error *= np.sqrt(settings.sill or 4 * square_metre)
    error += np.sqrt(settings.nugget or 0.01 * square_metre) * rng.standard_normal(cells.size)
    # Cells that gain ice take the shifted thickness; the error never removes ice.
    thickness = np.where(truth > 0, truth, shifted)
    thickness = np.where(thickness + error > 0, thickness + error, thickness)
    return np.where(np.isnan(truth), np.nan, np.where(shifted > 0, thickness, 0)).astype(np.float32)


def exponential_field(positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A field (p,) with covariance exp(-distance), as a sum of random waves: no p x p matrix is needed."""
    frequencies = rng.standard_normal((positions.shape[1], _WAVES)) / np.abs(rng.standard_normal(_WAVES))
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    parts = np.array_split(positions, len(positions) // 8192 + 1)
    return np.concatenate([np.cos(part @ frequencies + phases).sum(axis=1) for part in parts]) * np.sqrt(2 / _WAVES)


def _distances(values: np.ndarray, position: int) -> np.ndarray:
    return np.nansum((values - values[position]) ** 2, axis=1, dtype=float)


def _shifted(values: np.ndarray, position: int, nearest: np.ndarray) -> np.ndarray:
    """The truth less its average difference from the nearest runs: their mean, with the truth in their gaps."""
    near = values[nearest]
    return np.where(np.isnan(near), values[position], near).mean(axis=0, dtype=float)
