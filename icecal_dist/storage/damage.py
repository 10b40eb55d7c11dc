"""What the user is told of a damaged study."""

from collections.abc import Sequence

from ..errors import InputError, listing

_MADE_BY = {
    "emulators": ("emulator", "`fit`"),
    "validations": ("validation", "`validate`"),
    "checks": ("check", "`check`"),
    "views": ("view", "`ingest`"),
    "lessons": ("lesson", "`ingest`"),
    "posteriors": ("posterior", "`calibrate`"),
    "projections": ("projection", "`project`"),
    "map_projections": ("projected map", "`project_map`"),
    "sensitivities": ("sensitivity analysis", "`sensitivity`"),
    "history_matches": ("history match", "`history_match`"),
    "suggestions": ("suggestion", "`suggest`"),
    "labels": ("record of", "`report`"),
    "ensembles": ("ensemble", "`ingest`, and any `add_runs`,"),
}


class Damaged(InputError):
    """A file of the study is not as it was written."""


def of_result(url: str, kind: str, names: Sequence[str], fault: str) -> Damaged:
    noun, call = _MADE_BY.get(kind, ("result", "its call"))
    if not names:
        return Damaged(f"The {noun} that was being read has been replaced in {url}. Open the study again.")
    return Damaged(
        f"The {noun} {listing(names)} in {url} is damaged: {fault}. To rebuild it, run the study again, or repeat "
        f"{call} with the same inputs. Undamaged results are kept, and `icecal verify` checks them all."
    )


def of_catalogue(url: str, fault: str, has_spare: bool) -> Damaged:
    remedy = "Restore that file from a backup, or ingest the runs at another path."
    if has_spare:
        remedy = "To restore it, run the study again, repeat `ingest`, or copy catalogue/zarr.json over it."
    return Damaged(f"The catalogue of {url} is damaged: zarr.json {fault}. {remedy}")
