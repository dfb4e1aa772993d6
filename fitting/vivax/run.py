"""The hazard of a recurrence of vivax malaria by time since the last episode, under three treatments.

    python fitting/vivax/run.py [FOLDER]

It needs the `rdata` package: pip install ".[studies]".
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import rdata

import jaxepi as je

jax.config.update("jax_enable_x64", True)

URL = (
    "https://raw.githubusercontent.com/jwatowatson/RecurrentVivax/aeedf42d0bcd3669d959311a36c516d76876b135/"
    "RData/TimingModel/Combined_Time_Event.RData"
)
SHA256 = "8faeda5ff8d5f55e70e88d355bec72c5f0eaee862e5b1058fabc1d775e816507"
CREDIT = "Recurrences: Taylor, Watson et al. 2019, github.com/jwatowatson/RecurrentVivax, MIT licence."
ARMS = ("AS", "CHQ", "CHQ/PMQ")
KNOTS = [5, 14, 21, 28, 38, 50, 70, 100, 150, 240, 365]  # days; closer where the hazard turns
DAYS = [24, 31, 45, 66, 120, 240]  # between the weekly visits on which early recurrences heap


def fit_arms() -> je.FitResult:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a tibble is read as a plain table
        (table,) = rdata.read_rda(je.download(URL, SHA256)).values()
    table = table[(table["Censored"] > -1) & (table["Time_to_event"] >= 5)]
    # Only relapse is observed, so the other rates play no part. A spline for each arm has its own roughness.
    flat = np.full(len(KNOTS), 0.005)
    splines = [je.Spline(KNOTS, je.Free(flat), roughness="auto", ends="free") for _ in ARMS]
    model = je.SEIR(transmission=0.0, progression=1.0, recovery=1.0, relapse=splines, groups=ARMS)
    # Shorter intervals were left out, so nobody is at risk before the fifth day.
    cohort = je.Cohort("relapse", table["Time_to_event"], table["Censored"] == 1, table["arm_num"], entry=4.5)
    return je.fit(model, cohort)


def main(folder: Path | None = None) -> tuple[pd.DataFrame, pd.Series]:
    result = fit_arms()
    chance = result.band("relapse", DAYS, chance=True)["estimate"].to_pandas().T
    (data,) = result.fitted().values()
    kaplan_meier = data["observed"].sel(time=DAYS, method="ffill").to_pandas().T.set_axis(DAYS, axis=1)
    hazard = result.band("relapse", np.arange(5.0, 366))["estimate"].to_pandas()
    print(
        "Chance of a recurrence by each day", chance.round(3), "Kaplan-Meier", kaplan_meier.round(3), sep="\n"
    )
    print(
        "Peak of the hazard",
        pd.DataFrame({"day": hazard.idxmax(), "per day": hazard.max().round(4)}),
        sep="\n",
    )
    print(CREDIT)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        command = "python fitting/vivax/run.py FOLDER"
        title = "Recurrence of vivax malaria"
        je.write_report(result, folder / "report.html", title=title, credits=[CREDIT], command=command)
    return chance, hazard.idxmax()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
