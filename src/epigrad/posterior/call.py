"""What the verbs that fit a model share: the explanation of their keywords, and the record of a call."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from epigrad.core.model import Model
from epigrad.errors import InputError
from epigrad.generative.keywords import Keywords, read_cases
from epigrad.generative.series import Read
from epigrad.infer.settings import Sampling

MODEL = """
    The statistical model:
        population: The number of people, if the counts do not carry it.
        priors: For any parameter, a prior or a value to hold it at. A prior is a NumPyro distribution or its text,
            such as "LogNormal(0, 1)". These override any prior in the model, a stream or a process.
        generation_time: The mean days from one infection to the next, or that and their sd, which set a built-in
            model's `gamma` (and `sigma`). A fit needs it unless `gamma` is given or the counts' `disease` is known.
            `renewal` also takes the shares of 0 days, 1 day, and so on.
        full: The model for real counts: `drift` with weekly knots, `fatality_drift`, and in Japan `holidays`. It is
            on in a fit unless False. In a comparison or a forecast it is off unless True, and leaves fatality constant.
        streams: Further data by name, each an `eg.Stream` or an `eg.SurveyStream`.
        varying: For "transmission", a parameter, an input or a stream's scale (such as "reporting"), the process or
            the list of `eg.processes` by which it changes in time. A process on transmission or on fatality replaces
            the default walk there, unless it is `Known` or a `Regression`.
        observe: What the cases measure: "infections" unless given, or a named flow, a state or a series of the model.
            In a model with no signal of that name, "deaths" are a share `fatality` of infections after `death_delay`.
        likelihood: The noise of the cases: "negative-binomial" unless given, "poisson", "binomial", "lognormal",
            "robust", an `eg.likelihoods.Likelihood`, or a function from the mean to a NumPyro distribution.
        by: The column of a table of cases that names their classes, which must be the model's.
        start: The date on which the model starts, if that is before the first count.
        drift: Let log transmission follow a random walk, which stands for changing behaviour. False holds
            behaviour and fatality constant.
        drift_days: The days between that walk's knots: 7 unless given, or 14 for weekly counts or without `full`.
        fatality_drift: Let log fatality follow a random walk too, with knots a week apart or `drift_days` if that is
            longer. It does if deaths are fitted beside the cases, unless `fatality` is held at a value.
        changes: Dates on which transmission takes a step.
        covariates: Daily series by name that act on log transmission, each by a parameter `effect_<name>`.
        delay: The reporting delay, in days from what is observed to its report: its mean and sd, or an `eg.Delay`.
            Unless given, it is fitted if `covariates` or `changes` act on transmission. 0 means no delay.
        holidays: Allow for Japan's days off, and the days after them, in the cases.
        deaths: Counts of deaths, which are a share `fatality` of the infections.
        death_delay: The days from infection to death; (18, 8) unless given.
        surveys: Antibody surveys, as `eg.data.read_surveys` gives them.
        survey_margin: The sd of a survey's relative bias; 0.1 unless given.
        survey_rise: Fit only the increase in seroprevalence from each survey to the next.
        doses: The people who completed a course of vaccination on each day. They set the model's `psi`. A
            DataFrame has a column more for each booster, and "japan" stands for curves fitted to Japan's doses.
        doses_population: The population that the doses are of, if not that of the cases.
        variants: A list of `eg.processes.Variant`, or "japan". Each may raise transmission and escape immunity.
"""
SAMPLER = """
    The sampler:
        method: "auto" for the quickest sampler that passes the checks; "nuts"; "laplace" for a quick normal
            approximation; or "prior" for what the priors alone expect.
        seed: The same seed gives the same numbers.
        chains: How many chains to run.
        warmup: Each chain's warm-up iterations, which tune the sampler and are discarded; 300 unless given.
        draws: Each chain's draws; 1,000 unless given.
        target_accept: The sampler's target acceptance rate, from 0.5 to below 1. Nearer 1 gives smaller steps and
            fewer divergences.
        retries: Further attempts, with smaller steps or more draws, if the checks fail: 3, or 0 if `warmup` or `draws`
            is given.
        cores: How many chains run at once; one for each core unless given.
        progress: A function to call with (stage, done, total).
"""


@dataclass(frozen=True)
class Call:
    """A verb's arguments, from which a study file can be written. `further` holds those that only this verb has."""

    command: str
    model: Model | type[Model]
    cases: Read | list[Read] | None
    keywords: Keywords
    sampling: Sampling
    further: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def of(cls, command: str, arguments: Mapping[str, Any]) -> "Call":
        """From a verb's arguments by name, with its cases read."""
        model, cases = arguments["model"], arguments["cases"]
        keywords, sampling = Keywords.among(arguments), Sampling.among(arguments)
        if not isinstance(cases, list | tuple):
            return cls(
                command, model, None if cases is None else read_cases(model, cases, keywords), keywords, sampling
            )
        return cls(command, model, [read_cases(model, each, keywords) for each in cases], keywords, sampling)

    def one_region(self) -> Read:
        """The cases, for a verb that needs those of one region."""
        if self.cases is None or isinstance(self.cases, list):
            raise InputError(f"{self.command} needs the cases of one region.")
        return self.cases
