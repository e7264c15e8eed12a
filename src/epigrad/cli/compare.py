"""The command `compare`."""

from epigrad.cli.fitting import Sampler, Statistics, run_command
from epigrad.cli.options import Output, Source


def compare(source: Source, statistics: Statistics, sampler: Sampler, output: Output) -> None:
    """Ask what turned a wave: heterogeneity, changing behaviour, both or neither."""
    run_command("compare", source, statistics, sampler, output)
