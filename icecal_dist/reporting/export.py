"""`export`."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..analysis.totals import posterior_maps
from ..analysis.weights import misfit_weights, posterior_weights
from ..data.inputs import Label, label_positions
from ..emulators.model import FittedModel
from ..errors import InputError, listing
from ..io.geometry.conventions import as_cf
from ..io.tables.layout import write_table
from ..parallel import blas
from ..sampling.posterior import some_draws
from ..storage.files import replacing
from ..study.posterior import Calibrated, PosteriorLike
from ..study.results import Study
from .contents import Contents
from .estimates import projection_units
from .gis import write_forecast_maps
from .words import Units, file_names

Writer = Callable[[Path], object]
FIGURES = "figures"
_CAPTIONS = "captions.txt"  # names every figure
_MAP_VALUES = 2**26  # emulated for the maps, within these numbers of draws
_MAP_DRAWS = 64, 256
_DOTS_PER_INCH = 300


def export(
    study: Study,
    posterior: PosteriorLike,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    figures: bool = True,
) -> list[Path]:
    """Write a posterior, or the one of that name, into the folder `out`.

    draws.csv
        A row for each draw: the parameters in the table's units, and each projected output.
    posterior.nc
        The posterior in ArviZ's layout, with the outputs in the group `predictions`. A parameter of words holds
        each one's position in its attribute `labels`.
    weights.csv
        For each run, its `weight` under the posterior, its `misfit`, and the usual `misfit_weight`.
    maps.nc
        The posterior `mean`, `sd` and `probability` of presence, on the input's coordinates. Further variables
        have a maps-NAME.nc each.
    forecast-*.nc, forecast-*.tif
        Each map that `project_map` gave under it, as CF NetCDF, and on a regular grid as a GeoTIFF for each layer.
    summary.csv, methods.txt
        The `table` and the `methods` of its `summary`.
    figures/
        Unless `figures` is false: each of the report's as PDF and PNG, its numbers as CSV, and captions.txt.

    Returns
    -------
    list of Path
        Those of the draws, the posterior, the weights and the maps.

    Examples
    --------
    >>> paths = ic.export(study, posterior, "exports", figures=False)
    """
    found = Calibrated.of(study, posterior)
    folder = Path(out).expanduser()
    refuse_taken(found, folder, overwrite)
    contents = Contents.stored(study, [found])
    (summary,) = contents.summaries
    with blas.one_blas_thread():
        outputs = _outputs(found, contents.units)
        data: list[Writer] = [
            _table_writer(_draws(found, outputs)),
            _portable(found.tree, outputs, found.fitted.ensemble.space.labels).to_netcdf,
            _table_writer(_weights(found)),
            *(_maps(found, model).to_netcdf for model in found.fitted.maps.values()),
        ]
        _remove_earlier(folder)
        paths = [folder / name for name in _data_files(found)]
        for path, write in zip(paths, data, strict=True):
            _write(path, write)
        _write(folder / "summary.csv", _table_writer(summary.table.reset_index()))
        _write(folder / "methods.txt", _text_writer(summary.methods))
        paths += write_forecast_maps(found.map_projections, folder)
        if figures:
            _write_figures(contents, folder / FIGURES)
    return paths


def refuse_taken(found: Calibrated, folder: Path, overwrite: bool) -> None:
    taken = [name for name in (*_data_files(found), "summary.csv", "methods.txt", FIGURES) if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {listing(taken)}. Choose another folder, or pass overwrite=True (--replace)."
        )


def _remove_earlier(folder: Path) -> None:
    """The maps and figures of an earlier export, which this one might not write over. The user's own files stay."""
    for path in folder.glob("maps-*.nc"):
        with suppress(OSError, ValueError):
            if "posterior" in xr.load_dataset(path).attrs:
                path.unlink()
    captions = folder / FIGURES / _CAPTIONS
    if not captions.is_file():
        return
    for name in re.findall(r"^([\w+-]+): ", captions.read_text(encoding="utf-8", errors="replace"), re.MULTILINE):
        for suffix in ("pdf", "png", "csv"):
            captions.with_name(f"{name}.{suffix}").unlink(missing_ok=True)
    captions.unlink()


def _data_files(found: Calibrated) -> list[str]:
    variables = file_names(found.fitted.maps)
    maps = [f"maps-{variable}.nc" if position else "maps.nc" for position, variable in enumerate(variables)]
    return ["draws.csv", "posterior.nc", "weights.csv", *maps]


def _write(path: Path, write: Writer) -> None:
    with replacing(path) as draft:
        write(draft)


def _table_writer(table: pd.DataFrame) -> Writer:
    return partial(write_table, table, overwrite=True)


def _text_writer(text: str) -> Writer:
    return lambda path: path.write_text(text + "\n", encoding="utf-8")


def _write_figures(contents: Contents, folder: Path) -> None:
    from . import gallery  # here, since matplotlib is slow to import
    from .figures import style

    plates = gallery.export_plates(contents)
    captions = []
    with style.look(), warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph .* missing from")
        for plate, name in zip(plates, file_names(plate.name for plate in plates), strict=True):
            figure = plate.draw()
            _write(folder / f"{name}.pdf", partial(figure.savefig, dpi=_DOTS_PER_INCH, metadata={"CreationDate": None}))
            _write(folder / f"{name}.png", partial(figure.savefig, dpi=_DOTS_PER_INCH))
            _write(folder / f"{name}.csv", _table_writer(figure.table))
            captions.append(f"{name}: {plate.title}. {plate.caption}")
    _write(folder / _CAPTIONS, _text_writer("\n\n".join(captions)))


def _outputs(found: Calibrated, units: Units) -> xr.Dataset:
    """Draws (chain, draw) of each output, and of whatever else was projected, at each of its times."""
    plain = [found.question(name) for name in found.fitted.outputs]
    special = [one for one in found.questions if one.label not in (*found.fitted.outputs, *found.series)]
    columns = {}
    for question in plain + special:
        draws = found.projection(question)
        if own_units := projection_units(draws, units):
            draws = draws.assign_attrs(units=own_units)
        if "time" not in draws.dims:
            columns[question.label] = draws
        for position in range(draws.sizes.get("time", 0)):
            name = question.label_at(draws["time"].values[position])
            columns[name] = draws.isel(time=position, drop=True)
    return xr.Dataset(columns)


def _draws(found: Calibrated, outputs: xr.Dataset) -> pd.DataFrame:
    return found.tree["posterior"].to_dataset().assign(outputs).to_dataframe(["chain", "draw"]).reset_index()


def _weights(found: Calibrated) -> pd.DataFrame:
    ensemble = found.fitted.ensemble
    columns = {"weight": posterior_weights(ensemble.unit, found.unit)}
    if found.misfits is not None:
        columns |= {"misfit": found.misfits, "misfit_weight": misfit_weights(found.misfits)}
    table = pd.concat([ensemble.space.labelled(ensemble.design), ensemble.outputs], axis=1).reset_index()
    return table.assign(**{_unused(name, table): values for name, values in columns.items()})


def _maps(found: Calibrated, model: FittedModel) -> xr.Dataset:
    cells = model.ensemble.cells
    draws = some_draws(found.unit, int(np.clip(_MAP_VALUES // cells.size, *_MAP_DRAWS)))
    mean, sd, probability = map(cells.to_maps, posterior_maps(model, draws).astype(np.float32))
    maps = {"mean": mean.assign_attrs(long_name="posterior mean")}
    maps["sd"] = sd.assign_attrs(long_name="posterior standard deviation")
    if cells.response.has_absence:
        maps["probability"] = probability.assign_attrs(long_name="posterior probability of presence", units="1")
    about = {"title": f"{model.ensemble.variable} under a posterior", "posterior": found.name, "draws": len(draws)}
    return as_cf(xr.Dataset(maps, attrs=about))


def _portable(tree: xr.DataTree, outputs: xr.Dataset, labels: Mapping[str, Sequence[Label]]) -> xr.DataTree:
    """With names that NetCDF allows. A name that had to change is kept as the variable's `long_name`."""
    groups = {name: node.to_dataset().copy() for name, node in tree.children.items()}
    if outputs:
        groups["predictions"] = outputs.copy()
    for group, dataset in groups.items():
        for name in list(map(str, dataset.data_vars)):
            if name in labels and dataset[name].dtype.kind in "OUT":
                dataset[name] = _as_codes(dataset[name], labels[name])
            allowed = re.sub(r"[/\x00-\x1f\x7f]|^(?=\W)|\s$", "_", name)
            if allowed != name:
                dataset[name].attrs["long_name"] = name
                dataset = groups[group] = dataset.rename_vars({name: _unused(allowed, dataset.variables)})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=tree.attrs), **groups})


def _as_codes(draws: xr.DataArray, labels: Sequence[Label]) -> xr.DataArray:
    """Each label's position in its place, since ArviZ can summarise only numbers."""
    codes = label_positions(labels, draws.values, str(draws.name), "The posterior").astype(np.int32)
    meanings = " ".join("_".join(str(label).split()) for label in labels)
    flags = {"flag_values": np.arange(len(labels), dtype=np.int32), "flag_meanings": meanings}
    return draws.copy(data=codes).drop_encoding().assign_attrs(flags, labels=list(map(str, labels)))


def _unused(name: str, taken: Iterable[object]) -> str:
    return _unused(f"{name}_", taken) if name in set(taken) else name
