"""Judging the survey of the runs: which cannot be used, and which settings the numbers call for."""

from collections import defaultdict
from collections.abc import Mapping

from ...data.units import compare_units
from ...errors import listing, note
from ..maps.presence import Oddity
from ..maps.times import ending_early
from ..refusals import Refusals
from .runs import FoundRuns
from .survey import RunSummary


def review(
    runs: FoundRuns, reports: Mapping[int, RunSummary], refusals: Refusals, alone: bool = True
) -> dict[int, str]:
    """Why each unusable run is so, by position. Faults that are not those of one run go to `refusals`.

    Runs that are not `alone`, but join others, may all be empty or alike.
    """
    negative = sum(any("signed" in one.fixes for one in report.counts.findings()) for report in reports.values())
    is_signed = 2 * negative > len(reports)  # in only a few runs, negative values are those runs' fault
    faults = {position: _fault(runs, position, report, is_signed) for position, report in reports.items()}
    unusable = {position: fault for position, fault in faults.items() if fault}
    ends = {position: report.end for position, report in reports.items() if report.end and position not in unusable}
    early, usual = ending_early(ends)
    for position in early:
        unusable[position] = (
            f"{runs.name(position)} ends early, at {ends[position].label} and not at {usual}. Pick a `time` that "
            'all runs reach, or set time="own-last" if each is meant to end at its own time.'
        )
    sound = {position: report for position, report in reports.items() if position not in unusable}
    for units, position in {report.units: position for position, report in sound.items()}.items():
        with refusals.noted():
            compare_units(units, runs.cells.attrs.get("units"), runs.name(position))
    _suggest_settings(runs, sound, refusals)
    nan = runs.settings.nan
    if nan is None and runs.cells.response.has_absence and any(report.counts.gaps for report in sound.values()):
        note(
            f'{runs.where}: NaN is read as absent, that is, as zero (dry, or free of ice). Set nan="unobserved" if '
            "those cells are gaps in the output."
        )
    blank = [runs.name(position) for position, report in sound.items() if report.counts.gaps == report.counts.cells]
    if blank:
        names = listing(blank, 4)
        note(
            f'{names}: every value is NaN, which nan="absent" makes an empty map. If a run failed, list its id in '
            "`skip`."
        )
    if alone and sound and not any(report.present for report in sound.values()):
        refusals.add(f"{runs.where}: no run has a positive value anywhere. Check `variable`, `mask` and `threshold`.")
    elif alone and len(sound) > 1 and len({report.digest for report in sound.values()}) == 1:
        refusals.add(f"{runs.where}: every run holds the same map. Check `variable` and `time`.")
    return unusable


def _fault(runs: FoundRuns, position: int, report: RunSummary, is_signed: bool) -> str | None:
    name = runs.name(position)
    counts = report.counts
    if report.error:
        return report.error
    if runs.settings.nan != "absent" and counts.gaps == counts.cells:
        return f'{name}: every value is NaN. If it did not fail, and NaN means that nothing is there, set nan="absent".'
    if runs.settings.nan is None and not report.at_end:
        return (
            f'{name} ends early: every value at its last time is NaN. If it did not fail, set nan="absent" (NaN means '
            'zero) or nan="unobserved" (NaN is a gap).'
        )
    own = [one for one in counts.findings() if not one.fixes or ("signed" in one.fixes and not is_signed)]
    return f"{name} {own[0].text}" if own else None


def _suggest_settings(runs: FoundRuns, reports: Mapping[int, RunSummary], refusals: Refusals) -> None:
    """One line for each setting, however many runs call for it."""
    groups: dict[tuple[object, ...], list[tuple[int, Oddity]]] = defaultdict(list)
    for position, report in reports.items():
        for finding in report.counts.findings():
            groups[*finding.fixes, finding.fixes.get("fill")].append((position, finding))
    wet = sum(report.present > 0 for report in reports.values())
    for (setting, _), found in groups.items():
        position, finding = max(found, key=lambda item: item[1].fixes[str(setting)])
        line = f"{runs.name(position)} {finding.text}"
        if len(found) > 1:
            line += f" {len(found) - 1} more runs have the same problem."
        # In a few runs, a repeated least value can be chance.
        if setting == "signed":
            refusals.add(line, signed=[runs.settings.variable])
        elif setting == "fill" or (any(item.fatal for _, item in found) and 4 * len(found) >= wet):
            refusals.add(line, **finding.fixes)
        else:
            note(line)
