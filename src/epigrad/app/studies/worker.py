"""What a worker does with one job. Its answer travels back as the bytes of the result's files."""

from dataclasses import replace

from epigrad._xla.fingerprint import fingerprint
from epigrad.app.studies.folders import PAGE
from epigrad.app.studies.jobs import Work
from epigrad.app.studies.store import files_of
from epigrad.errors import InputError, SolveError
from epigrad.report import render
from epigrad.results import Result

#: The files of a saved result by name, or the reason why there are none.
Answer = dict[str, bytes] | str

# The tables keep the bands that these give, at a tenth of the size.
_DROPPED = ("posterior_predictive", "prior_predictive", "signals")
_KEPT_DRAWS = 500


def perform(work: Work, lang: str) -> Answer:
    """Fit, and give the files with a brief page."""
    if fingerprint() != work.source:
        return "A worker has another version of epigrad. Install the same version everywhere."
    try:
        fit = _fit(work)
        return files_of(fit) | {PAGE: render(fit, lang=lang, brief=True).encode()}
    except (InputError, SolveError) as error:
        return str(error)
    except Exception as error:  # A fault in one job, even in the user's model, must stop no other.
        return f"{type(error).__name__}: {error}"


def _fit(work: Work) -> Result:
    from epigrad.app.studies.parts import built, located
    from epigrad.app.studies.recording import with_defaults
    from epigrad.app.studies.strata import model_of
    from epigrad.posterior.fit import fit

    result = fit(model_of(located(work.model, work.code), work.structure), work.counts, **built(work.options))
    result.summary["study"] = with_defaults(work.study, result.summary)
    if work.code is not None and not work.structure:
        result.summary["model"]["name"] = work.model
    # Paths follow from the draws, and are kept only to stand in for the code of a user's process.
    dropped = _DROPPED if result.joint().has_own_process else (*_DROPPED, "paths")  # type: ignore[attr-defined]
    groups = {name: group for name, group in result.groups.items() if name not in dropped}
    groups["prior"] = groups["prior"].head(draw=_KEPT_DRAWS)
    scored = groups["log_likelihood"]
    groups["log_likelihood"] = scored.thin(draw=max(1, scored.sizes["chain"] * scored.sizes["draw"] // _KEPT_DRAWS))
    halved = {name: groups[name].astype("float32") for name in ("log_likelihood", "paths") if name in groups}
    return replace(result, groups=groups | halved, call=None)
