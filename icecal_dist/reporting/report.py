"""`report`."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ..errors import InputError
from ..io.observations.basins import BasinsLike, read_basins
from ..parallel import blas
from ..parallel.watch import despite_lost_workers
from ..storage.files import replacing
from ..study.labels import keep_labels, kept_units
from ..study.posterior import PosteriorLike
from ..study.results import Study, expect
from .contents import Contents

_MARK = b'<meta name="generator" content="icecal-dist'
_STAMP = b"\n<!-- "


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
        Those of parameters and outputs, by name. The study keeps them, and the basins, for later reports and exports.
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
    contents = Contents.stored(study, posteriors)
    contents.require_emulator()
    contents = replace(contents, units=kept_units(study, units))
    if basins is not None:
        contents = replace(contents, basins=read_basins(basins, study.ensemble.map().cells))
    keep_labels(study, contents.units, contents.basins)
    return write_report(contents, path)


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


def write_report(contents: Contents, path: Path) -> Path:
    """A page that is already this one is left as it is, so that a finished study reruns without drawing."""
    with suppress(OSError):
        page, _, stamp = path.read_bytes().rpartition(_STAMP)
        if stamp == _stamp(contents, page):
            return path
    from .page import render  # here, since matplotlib is slow to import

    with replacing(path) as draft, blas.one_blas_thread():
        page = despite_lost_workers(partial(render, contents)).encode()
        draft.write_bytes(page + _STAMP + _stamp(contents, page))
    return path


def _stamp(contents: Contents, page: bytes) -> bytes:
    """Changes with the page, with the results that it shows, and with the code that draws them."""
    digest = hashlib.sha256(page + contents.key.encode())
    for source in sorted(Path(__file__).parent.rglob("*")):
        if source.suffix in (".py", ".js", ".css", ".html"):
            digest.update(source.read_bytes())
    return f"{version('icecal-dist')} {digest.hexdigest()} -->\n".encode()


def _is_report(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _MARK in file.read(400)
    except OSError:
        return False
