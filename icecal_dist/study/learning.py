"""What is learnt from the ensemble for one pattern of gaps, kept for further observations."""

import numpy as np
import xarray as xr

from ..calibration.learning import learn
from ..calibration.lessons import Lessons
from ..calibration.view import View, covered
from ..observed import Observed
from ..settings import Data
from ..store import Record, fingerprint
from .keeping import keep
from .results import Emulator


def kept_view(emulator: Emulator, observed: Observed, data: Data) -> View:
    store, key = emulator.study._store, fingerprint(emulator._key, covered(observed, data), data)
    keep(store, "views", key, emulator.name, lambda: {"view": View.of(emulator._model, observed, data).to_dataset()})
    return View.from_dataset(store.read("views", key, "view"))


def kept_lessons(emulator: Emulator, view: View, observed: Observed, data: Data) -> Lessons | None:
    error = None if observed.error is None else np.nan_to_num(observed.error[view.cells])
    store, key = emulator.study._store, fingerprint(emulator._key, view.cells, view.weights, data, error)

    def compute() -> Record:
        lessons = learn(emulator._model, view, data, error)
        return {"lessons": lessons.to_dataset() if lessons else xr.Dataset()}

    keep(store, "lessons", key, emulator.name, compute)
    saved = store.read("lessons", key, "lessons")
    return Lessons.from_dataset(saved) if saved.data_vars else None
