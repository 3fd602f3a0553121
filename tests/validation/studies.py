"""Run the cases of a study side by side, and print their rows as a Markdown table."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import warnings
from concurrent.futures import ProcessPoolExecutor


def _quietly(function, case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(case)


def print_table(headings, function, cases):
    """Print and return the rows that `function` gives for the cases."""
    print("\n| " + " | ".join(headings) + " |\n|" + "---|" * len(headings), flush=True)
    rows = []
    with ProcessPoolExecutor() as pool:
        for row in pool.map(_quietly, [function] * len(cases), cases):
            print("| " + " | ".join(row) + " |", flush=True)
            rows.append(row)
    return rows
