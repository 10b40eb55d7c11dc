"""What a table's numbers say of themselves: which columns are outputs, and the parameters' scales and bounds."""

import re

import numpy as np
import pandas as pd
from scipy import stats

DAKOTA_RESPONSE = re.compile(r"(response_fn|obj_fn|least_sq_term|nln_(in)?eq_con)(_\d+)?")
_OUTPUT_NAME = re.compile(r"(.*_)?(sea_level_(rise|change|contribution)|sl[rec]|volume|vaf|output|response|rmse)(_.*)?")
# Words in the names of what a model logs about its own running. The second kind may also name a parameter.
_LOGGED = re.compile(
    r"\b(cpu\w*|wall ?(time|clock)\w*|elapsed|run ?time|timers?|timestamp|job ?id|pid|(exit|return) ?(code|status)"
    r"|(exec|execution|comp|compute|computation|solver?) ?time)\b|^(run )?(status|success|converged|crashed|failed)$"
)
_LIKELY_LOGGED = re.compile(r"\b(timing|n?iters?|iterations?|n ?steps|seed|job)\b")
_PERHAPS_LOGGED = re.compile(r"^time\b|\b(seconds|secs|steps|memory|status)\b|^duration( s)?$")
_LEAST_LOG_RANGE = 2  # greatest over least value. Below it, the two scales hardly differ.
_LOG_SCALE_ODDS = 20  # the usual mark of strong evidence


def name_words(name: str) -> list[str]:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower().split()


def is_log(name: str) -> bool:
    """Whether a column surely records how the runs went, as a timer does."""
    return bool(_LOGGED.search(" ".join(name_words(name))))


def doubtful_parameters(frame: pd.DataFrame) -> dict[str, str]:
    """Why each column that is unlikely to be a parameter is so: it holds ids, a log of the run, or a copy."""
    words = {name: " ".join(name_words(name)) for name in frame}
    has_log = any(map(_LIKELY_LOGGED.search, words.values()))
    ranks = frame.rank()
    doubts = {}
    for name in frame:
        values = frame[name].dropna().to_numpy()
        perhaps = _PERHAPS_LOGGED.search(words[name]) and (has_log or not _is_designed(values))
        if _LIKELY_LOGGED.search(words[name]) or perhaps:
            doubts[name] = "looks like a timer, a count or another record of how the run went"
        elif frame.shape[1] > 1 and _counts_runs(values, words[name]):
            doubts[name] = "counts the runs, as ids do (see `id_column`)"
    kept: list[str] = []
    for name in (name for name in frame if name not in doubts):
        either_way = (ranks[name], len(frame) + 1 - ranks[name])
        if twin := next((other for other in kept if any(map(ranks[other].equals, either_way))), None):
            doubts[name] = f"only repeats '{twin}', so that no data can tell the two apart"
        else:
            kept.append(name)
    return doubts


def _counts_runs(values: np.ndarray, name: str) -> bool:
    """Whether values are different whole numbers that are named as ids are, or lie in a row but for a few gaps."""
    if len(values) < 2 or (values % 1).any() or len(np.unique(values)) < len(values):
        return False
    return bool(re.search(r"\b(id|no|nr|idx|index|case|exp|trial|task)$", name) or np.ptp(values) < 1.25 * len(values))


def likely_outputs(frame: pd.DataFrame) -> list[str]:
    """Columns that follow from the others, or have gaps or an output's name, and were not laid out by a design."""
    found: list[str] = []
    frame = frame if len(frame) <= 2000 else frame.sample(2000, random_state=0)
    for name in reversed(list(frame.columns)):
        column = frame[name]
        others = frame.drop(columns=[name, *found]).dropna(axis=1)
        if others.empty:
            continue
        is_designed = _is_designed(column.dropna().to_numpy())
        if column.isna().any():  # a few gaps in a designed column are slips
            if not is_designed or column.isna().sum() > 2 or _OUTPUT_NAME.fullmatch(name.lower()):
                found.append(name)
        elif not is_designed and (_OUTPUT_NAME.fullmatch(name.lower()) or _follows_from(column, others)):
            found.append(name)
    return found[::-1]


def sure_outputs(frame: pd.DataFrame) -> list[str]:
    """Columns that have an output's name, and follow from the others too."""
    named = [name for name in frame if _OUTPUT_NAME.fullmatch(name.lower()) and frame[name].nunique() > 2]
    return (
        [name for name in named if _follows_from(frame[name], frame.drop(columns=named))]
        if frame.shape[1] > len(named)
        else []
    )


def looks_logarithmic(values: np.ndarray) -> bool:
    """Whether a parameter's values were laid out, or drawn at random, on a log scale rather than a linear one."""
    levels = np.unique(values)
    if levels[0] <= 0 or levels[-1] < _LEAST_LOG_RANGE * levels[0]:
        return False
    if len(levels) < 3:
        return bool(levels[-1] >= 100 * levels[0])
    logs = np.log(levels)
    is_laid_out = _unevenness(logs) < min(1.5 / len(levels), _unevenness(levels) / 2)
    # The likelihood of the values if they are log-uniform over their range, against that if they are uniform.
    log_odds = len(levels) * np.log(np.ptp(levels) / np.ptp(logs)) - logs.sum()
    return bool(is_laid_out or log_odds > np.log(_LOG_SCALE_ODDS))


def round_bounds(values: np.ndarray, log: bool) -> tuple[float, float]:
    """The roundest numbers just outside a parameter's range, as the design's own bounds probably were."""
    low = float(values.min())
    high = float(values.max())
    levels = len(np.unique(values))
    if 2 * levels <= len(values) and levels < 20:  # the levels of a factorial reach its bounds
        return low, high
    share = min(1.5 / levels, 0.05)
    if log:
        reach = (high / low) ** share
        return _roundest(low, low / reach), _roundest(high, high * reach)
    reach = (high - low) * share
    # A parameter that is never zero in the table may not be allowed to be.
    least = max(low - reach, 0) if low > 0 else low - reach
    return _roundest(low, least), _roundest(high, high + reach)


def _roundest(inner: float, outer: float) -> float:
    low, high = sorted((inner, outer))
    if low <= 0 <= high:
        return 0.0
    for digits in range(8):
        for value in (float(f"{near:.{digits}e}") for near in (inner, (inner + outer) / 2, outer)):
            if low <= value <= high:
                return value
    return inner


def _unevenness(levels: np.ndarray) -> float:
    """How far sorted values are from evenly spaced, as a share of their range."""
    return float(np.abs((levels - levels[0]) / np.ptp(levels) - np.linspace(0, 1, len(levels))).max())


def _is_designed(values: np.ndarray) -> bool:
    """Whether values lie on a few levels, or as evenly as a Latin hypercube's."""
    levels = np.unique(values)
    if len(levels) <= max(2, np.sqrt(len(values))):
        return True
    scales = [levels, np.log(levels)] if levels[0] > 0 else [levels]
    return min(map(_unevenness, scales)) < min(1.5 / len(levels) + 0.005, 0.1)


def _follows_from(column: pd.Series, others: pd.DataFrame) -> bool:
    """Whether a quadratic in the other columns' ranks explains most of a column, and not by chance."""
    ranks = others.rank(pct=True).to_numpy() - 0.5
    target = column.rank().to_numpy()
    terms = np.column_stack([np.ones(len(ranks)), ranks, *([ranks**2] if len(ranks) > 6 * ranks.shape[1] else [])])
    used = terms.shape[1] - 1
    spare = len(target) - terms.shape[1]
    if spare < 3:
        return False
    left = np.var(target - terms @ np.linalg.lstsq(terms, target)[0]) / np.var(target) + 1e-12
    return bool(left < 0.5 and stats.f.sf((1 - left) / used / (left / spare), used, spare) < 1e-4)
