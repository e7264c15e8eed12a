"""What a fit owes its reader beyond convergence: does it describe the counts, and did they decide each number?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import bdtr, logit

from epigrad.inference.sampling import Run
from epigrad.results import warning

#: How rare a discrepancy must be under the model to count as misfit. Each fit makes several such tests.
_RARE = 0.004
#: The usual threshold of power-scaling sensitivity (Kallioinen et al. 2023).
SENSITIVE = 0.05
_POWER = 1.01
#: Widths of the posterior's 90% interval over the prior's: under the first the data have spoken, over the second not.
_NARROW, _WIDE = 1 / 3, 0.7
_RIDGE_CORRELATION = 0.9
_FOLLOW_CV2 = ("herd_immunity_threshold", "final_size")


def convergence_warnings(run: Run) -> list[dict[str, Any]]:
    """`not_converged`, with the remedy that suits the failure."""
    found = []
    if run.settings.method == "laplace":
        message = (
            "These are draws from a normal approximation at the mode (Laplace), for a quick look. Skewed or weakly "
            "identified parameters can be well off; fit with the default method before you report a number."
        )
        found.append(warning("approximate", message))
    failures = run.convergence.failures()
    remedy = "Raise --draws and --warmup"
    if run.convergence.diverged:
        remedy = "Raise --target-accept towards 0.999"
    if run.modes > 1 and run.convergence.max_r_hat > 1.05:
        remedy = "The posterior has several modes, which tell different stories. Add a survey or a firmer prior"
    if not run.solved:
        failures.append(f"even the finest fixed steps change the log likelihood by {run.solver_error:.2g}")
        remedy = "The model is too stiff to fit. Remove its fastest flows, check that its rates are per day"
    if failures:
        message = f"Do not use these estimates: {'; '.join(failures)}. {remedy}, or try a window with one clear wave."
        found.append(warning("not_converged", message))
    return found


def predictive_checks(observed: np.ndarray, mean: np.ndarray, replicated: np.ndarray) -> dict[str, float]:
    """Coverage of the 90% band, and the residuals' autocorrelation beside that of counts simulated from the fit."""
    known = np.isfinite(observed)
    usable = np.isfinite(replicated).all(axis=1)
    observed, mean, replicated = observed[known], mean[usable][:, known], replicated[usable][:, known]
    low, high = np.quantile(replicated, [0.05, 0.95], axis=0)
    inside = int(((observed >= low) & (observed <= high)).sum())
    lags = (1, 2, 3) if len(observed) >= 40 else (1,)
    actual, simulated = (_autocorrelation(counts, mean, lags) for counts in (observed, replicated))
    return {
        "coverage_90": inside / len(observed),
        "coverage_p": float(bdtr(inside, len(observed), 0.9)),
        "residual_autocorrelation": float(np.median(actual)),
        "autocorrelation_p": float(np.mean(simulated[:, None] >= actual[None, :])),
    }


def _autocorrelation(counts: np.ndarray, mean: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """Of the residuals' ranks, so that one wild day can neither make a pattern nor hide one."""
    residuals = np.log((counts + 0.5) / (mean + 0.5)) * np.sqrt(mean / (mean + 10))
    ranks = residuals.argsort(axis=1).argsort(axis=1) - (residuals.shape[1] - 1) / 2
    return np.mean([(ranks[:, lag:] * ranks[:, :-lag]).sum(axis=1) for lag in lags], axis=0) / (ranks**2).sum(axis=1)


def misfit_warnings(series: str, checks: Mapping[str, float], drift: bool) -> list[dict[str, Any]]:
    """`misfit`, if either predictive check fails."""
    reasons = []
    if checks["autocorrelation_p"] < _RARE:
        reasons.append(f"its errors run in streaks (autocorrelation {checks['residual_autocorrelation']:.2f})")
    if checks["coverage_p"] < _RARE:
        reasons.append(f"its 90% band holds only {checks['coverage_90']:.0%} of them")
    if not reasons:
        return []
    remedy = (
        "--holidays, or a shorter --drift-days" if drift else "--drift, which lets behaviour change, and --holidays"
    )
    message = (
        f"The model does not describe the {series} well: {' and '.join(reasons)}. So the intervals are too narrow. "
        f"Try {remedy}."
    )
    return [warning("misfit", message)]


def reporting_warnings(reporting: np.ndarray, prior: np.ndarray, survey_errors: np.ndarray) -> list[dict[str, Any]]:
    """`implausible_reporting`, and `misfit` for a survey that found far more infections than the fit allows.

    `survey_errors` are the fit's shares less the surveyed ones, in standard deviations.
    """
    found, median, floor = [], np.median(reporting), np.nanquantile(prior, 0.01)
    reasons = [f"the prior puts it above {floor:.1%}"] if median < floor else []
    if (survey_errors > 3).any():
        reasons.append("an antibody survey found far fewer")
    if reasons:
        message = (
            f"The fit has only {median:.1%} of infections reported, or {1 / median:.0f} infections for each case, "
            f"although {' and '.join(reasons)}. It explains the turn by infecting nearly everyone, so do not use its "
            "cv2 or threshold. Try --drift, which lets behaviour turn the wave."
        )
        found.append(warning("implausible_reporting", message))
    if (survey_errors < -3).any():
        message = "An antibody survey found far more infections than the fit. Check its region and its margin."
        found.append(warning("misfit", message))
    return found


def sensitivity(draws: np.ndarray, log_density: np.ndarray) -> float:
    """How far a posterior moves when a prior or a likelihood is raised to a power near 1."""
    # So near 1 the weights are too even to need smoothing.
    lower, upper = (np.exp((power - 1) * (log_density - log_density.max())) for power in (1 / _POWER, _POWER))
    return float(array_stats.power_scale_sense(draws, lower / lower.sum(), upper / upper.sum(), 1 / _POWER, _POWER))


def width_ratio(draws: np.ndarray, prior: np.ndarray) -> float:
    """The width of the 90% interval over the prior's, on a log or logit scale where the range calls for one."""
    prior = prior[np.isfinite(prior)]
    ends = np.array([np.quantile(values, [0.05, 0.95]) for values in (draws, prior)])
    if ends.min() > 0:
        ends = logit(ends) if max(prior.max(), draws.max()) < 1 else np.log(ends)
    widths = np.diff(ends).ravel()
    return float(widths[0] / widths[1]) if widths[1] > 0 else np.nan


def unidentified(rows: Mapping[str, Mapping[str, float]], ridge_correlation: float) -> list[str]:
    """What the prior decided: barely narrowed, or still wide and moving with the prior, or on a ridge."""
    names = {
        name
        for name, row in rows.items()
        if row["width_ratio"] > _WIDE or (row["width_ratio"] > _NARROW and row["prior_sensitivity"] > SENSITIVE)
    }
    if ridge_correlation > _RIDGE_CORRELATION:
        names |= {"cv2", "reporting"}
    # Counts fix only a blend of the two, so cv2 is no surer than reporting, however narrow it looks.
    if "reporting" in names and "cv2" in rows and rows["cv2"]["prior_sensitivity"] > SENSITIVE:
        names.add("cv2")
    if "cv2" in names and rows["cv2"]["q95"] > 0.1:
        names |= set(_FOLLOW_CV2)
    return [name for name in rows if name in names]


def identification_warnings(names: list[str], ridge_correlation: float, surveyed: bool) -> list[dict[str, Any]]:
    """`not_identified`."""
    if not names:
        return []
    message = f"The data do not decide {', '.join(names)}: other priors would give other values."
    if ridge_correlation > _RIDGE_CORRELATION:
        message += (
            f" cv2 and reporting lie on a ridge (correlation {ridge_correlation:.3f}); counts tell only of damping, "
            "which is (1 + 2 cv2) / reporting."
        )
    remedy = (
        "Add an antibody survey (--survey), which pins reporting, or set"
        if "reporting" in names and not surveyed
        else "Set"
    )
    return [warning("not_identified", f"{message} {remedy} a --prior from other evidence.", quantities=names)]
