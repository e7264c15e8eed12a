"""Vaccines by age on Japan's contact matrix, beside oldest first and most active first, and against IPOPT.

python -m benchmarks.vaccines_by_age
"""

import argparse
import time
from pathlib import Path

import numpy as np

import epigrad as eg
from benchmarks import ipopt
from benchmarks.saved_rows import markdown

CONTACTS = Path("../shared/data/contacts")
MATRIX, SIZES = "Japan_country_level_M_overall_contact_matrix_18.csv", "Japan_country_level_age_distribution_18.csv"
#: By the middle of each five years of age: the regression of Levin and others (2020).
FATALITY = 10 ** (-3.27 + 0.0524 * (2.5 + 5 * np.arange(18))) / 100


def on_japan(folder: Path = CONTACTS) -> tuple[eg.Problem, ipopt.Shooting]:
    """The problem, for epigrad and for IPOPT."""
    japan = eg.data.read_contacts(folder / MATRIX, folder / SIZES)
    model = eg.models.NetworkClasses(contacts=japan.matrix, shares=japan.shares, ifr=FATALITY, i0=1e-4)
    return eg.problems.Rollout(model), ipopt.by_age(52, model.contacts, model.shares / model.shares.sum(), FATALITY)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=CONTACTS)
    problem, peer = on_japan(parser.parse_args().data)
    plan = eg.optimize(problem)
    table = plan.to_pandas().assign(deaths=lambda rows: 1e5 * rows["deaths"])[["objective", "deaths", "lost_income"]]
    print(markdown(table.round(3)), plan.summary["seconds"], plan.warnings, sep="\n")
    began, solve = time.perf_counter(), peer.prepare()
    least = solve(np.tile([0.3, *[0.001] * 18], (52, 1)))[0]
    print(f"IPOPT: {least:.6f} in {time.perf_counter() - began:.0f} s; the gap is {plan.objective / least - 1:.1e}.")


if __name__ == "__main__":
    main()
