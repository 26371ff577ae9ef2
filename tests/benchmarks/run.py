"""Measures epiframe beside its peers, and prints the table of docs/performance.md."""

import argparse
import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "EPIFRAME_IPOPT": "bundled"}

import batch
import control
import fits
import growth

PARTS = {
    "control": control.small_problems,
    "age": control.age_vaccination,
    "batch": batch.trajectories,
    "fits": fits.local_fits,
    "ga": fits.genetic_algorithm,
    "growth": growth.tenfold,
    "petab": fits.petab_problems,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument(
        "--contacts", help="a contact matrix for the age problem, in place of the made-up one"
    )
    parser.add_argument("--population", help="the population that goes with --contacts")
    parser.add_argument(
        "--petab", nargs="*", default=[], help="PEtab problems to time beside pyPESTO, if that is installed"
    )
    arguments = parser.parse_args()
    print("| Work | epiframe | Beside | Ratio | Target | |\n|---|---|---|---|---|---|")
    for part in arguments.parts or PARTS:
        for row in PARTS[part](arguments):
            print(row, flush=True)
