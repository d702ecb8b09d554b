"""Paired tests of "no worse". Searches are random, so a difference must stand out from chance."""

import numpy as np
from scipy import stats

FALSE_ALARM = 0.002  # of one test; the gate makes about 200, most of them far from their limit
SLACK = 1.05  # the ratio of times, or of noisy errors, that counts as equal

FAULTS = {
    "not recovered": lambda trial: not trial["right"],
    "wrong, yet a success": lambda trial: trial["wrong"] and trial["success"],
    "right, yet a failure": lambda trial: trial["right"] and not trial["success"],
    "beyond its error bar": lambda trial: is_beyond_error_bar(trial),
}


def is_beyond_error_bar(trial):
    """Return whether a success with no named ambiguity errs by over three times what it expects."""
    claimed = trial["success"] and not trial["ambiguous"]
    return claimed and trial["error"] > max(3 * trial["expected_error"], 1e-6)


def differences(pairs):
    """Return the numbers of the trials whose signal, verdict or error bar differs at all."""
    keys = "answer", "success", "expected_error"
    return [k for k, (old, new) in enumerate(pairs) if any(old[key] != new[key] for key in keys)]


def more_often(fault, pairs):
    """McNemar's exact test: whether the new side has the fault alone too often for chance."""
    new = sum(fault(after) and not fault(before) for before, after in pairs)
    mended = sum(fault(before) and not fault(after) for before, after in pairs)
    return stats.binom.sf(new - 1, new + mended, 0.5) < FALSE_ALARM


def ratio(key, pairs):
    """The geometric mean of new over old, and whether it is surely above SLACK."""
    logs = np.log([after[key] / before[key] for before, after in pairs])
    if len(logs) < 2:
        return float(np.exp(logs.sum())), False
    margin = stats.t.isf(FALSE_ALARM, len(logs) - 1) * stats.sem(logs)
    return float(np.exp(logs.mean())), bool(logs.mean() - margin > np.log(SLACK))


def noisy(pairs):
    """The pairs in which both answers are right, but for noise."""
    return [pair for pair in pairs if all(t["right"] and t["error"] > 1e-6 for t in pair)]


def regressions(pairs, timed, faults=tuple(FAULTS)):
    """What has got worse, given (old, new) outcomes of the same trials."""
    found = [name for name in faults if more_often(FAULTS[name], pairs)]
    found += ["less accurate"] * ratio("error", noisy(pairs))[1]
    return found + ["slower"] * (timed and ratio("seconds", pairs)[1])
