"""CPU time on the same work, beside emmeans in R and marginaleffects in Python.

    python tests/benchmarks/peers.py [a Python that has marginaleffects]

It needs Rscript with emmeans (Debian: r-cran-emmeans). The data are statsmodels' 6,366 rows on
affairs. The fit is not timed, simconf's `attach` and its table are, and each time is a median of
three. emmeans adjusts by "mvt" on a grid; marginaleffects gives pointwise limits.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

RIGHT = "yrs_married + I(yrs_married**2) + kids + age + rate_marriage + faith"
YEARS = np.linspace(0.5, 23, 50)
IN_R = """
suppressMessages(library(emmeans)); d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
m <- glm(y ~ yrs_married + I(yrs_married^2) + kids + age + rate_marriage + faith, binomial, d)
years <- list(yrs_married = seq(0.5, 23, length.out = 50))
for (work in list(
  function() summary(pairs(emmeans(m, ~ kids * faith)), infer = TRUE, adjust = "mvt"),
  function() confint(emmeans(m, "yrs_married", at = years), type = "response", adjust = "mvt")
)) cat(median(replicate(3, sum(system.time(work())[1:2]))), "\\n")
"""


def seconds(work):
    def once():
        start = time.process_time()
        work()
        return time.process_time() - start

    return statistics.median(once() for _ in range(3))


def in_marginaleffects(fit):
    import marginaleffects as me

    def curve():
        grid = me.datagrid(model=fit, yrs_married=YEARS.tolist(), grid_type="counterfactual")
        return me.avg_predictions(fit, newdata=grid, by="yrs_married")

    return [
        lambda: me.avg_comparisons(fit, variables="kids", comparison="lnratioavg"),
        lambda: me.avg_slopes(fit, variables="age"),
        curve,
    ]


def in_simconf(fit):
    import simconf as sc

    population = {"others": "population"}
    return {
        "All 28 pairs of 8 adjusted means": lambda: sc.attach(fit).compare_groups(
            ["kids", "faith"], others="average"
        ),
        "A band for an adjusted curve": lambda: sc.attach(fit).sim_band("yrs_married"),
        "A marginal risk ratio": lambda: sc.attach(fit).compare_groups(
            "kids", scale="risk-ratio", **population
        ),
        "An average marginal effect": lambda: sc.attach(fit).slope_band(
            "age", scale="response", **population
        ),
        "A standardised risk curve": lambda: sc.attach(fit).sim_band("yrs_married", **population),
    }


def printed(*command):
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return list(map(float, output.split()))


def main():
    data = sm.datasets.fair.load_pandas().data
    data = data.assign(
        y=(data["affairs"] > 0) * 1,
        kids=np.where(data["children"] > 0, "yes", "no"),
        faith=data["religious"].map({1: "none", 2: "mild", 3: "fair", 4: "strong"}),
    ).astype({"kids": "category", "faith": "category"})
    fit = smf.logit(f"y ~ {RIGHT}", data).fit(disp=0)
    if sys.argv[1:] == ["--marginaleffects"]:
        print(*map(seconds, in_marginaleffects(fit)))
        return
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(table := Path(folder, "data.csv"))
        (script := Path(folder, "peer.R")).write_text(IN_R)
        theirs = [("emmeans", t) for t in printed("Rscript", script, table)]
    python = [*sys.argv, sys.executable][1]
    theirs += [("marginaleffects", t) for t in printed(python, __file__, "--marginaleffects")]
    print("| Work | simconf, s | Other package | Its time, s |\n|---|---|---|---|")
    for (name, work), (peer, other) in zip(in_simconf(fit).items(), theirs):
        print(
            f"| {name} | {seconds(lambda ask=work: ask().to_frame()):.2f} | {peer} | {other:.2f} |"
        )


if __name__ == "__main__":
    main()
