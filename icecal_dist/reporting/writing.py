"""`report`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..errors import InputError
from ..io.observations.basins import BasinsLike
from ..parallel import blas
from ..storage.files import replacing
from ..study.calibrated import PosteriorLike
from ..study.results import Study, expect
from .contents import Contents

_MARK = b'<meta name="generator" content="icecal-dist'


def report(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    posteriors: PosteriorLike | Sequence[PosteriorLike] | None = None,
    basins: BasinsLike | None = None,
    units: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write what a study holds as one HTML page that needs no network.

    Parameters
    ----------
    out
        By default beside the study: `report.html` for `study.zarr`, and `NAME-report.html` for `NAME.zarr`.
    posteriors
        Those to show, or their names. By default all, the newest first.
    basins
        A map of whole-number codes on the runs' cells, or a dict of its `source`, `variable` and `names` by code.
    units
        Those of parameters and outputs, by name.
    overwrite
        Whether a file that is not a report may be replaced. An earlier report always is.

    Returns
    -------
    Path

    Examples
    --------
    >>> page = ic.report(study)
    """
    path = report_path(expect(study, Study, "ingest").path, out, overwrite)
    chosen = [posteriors] if isinstance(posteriors, PosteriorLike) else posteriors
    return write_report(Contents.stored(study, chosen), path, basins, units or {})


def report_path(store: str, out: str | os.PathLike[str] | None, overwrite: bool) -> Path:
    """Where the page goes, if it may. That of a remote study goes in the working directory."""
    name = "report.html" if Path(store).stem == "study" else f"{Path(store).stem}-report.html"
    beside = Path(name) if "://" in store else Path(store).with_name(name)
    path = beside if out is None else Path(out).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the report's file name, such as {path / name}.")
    if path.exists() and not overwrite and not _is_report(path):
        raise InputError(f"{path} exists and is not a report. Choose another path, or pass overwrite=True (--replace).")
    return path


def write_report(contents: Contents, path: Path, basins: BasinsLike | None, units: Mapping[str, str]) -> Path:
    from .page import render  # here, so that workers never import matplotlib

    with replacing(path) as draft, blas.one_blas_thread():
        draft.write_text(render(contents, basins, units), encoding="utf-8")
    return path


def _is_report(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _MARK in file.read(400)
    except OSError:
        return False
