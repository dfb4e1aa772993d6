"""Ebola in West Africa in 2014, with the model of Althaus (2014) written as flows.

python fitting/ebola/run.py [FOLDER]
"""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxepi as je

jax.config.update("jax_enable_x64", True)

URL = (
    "https://raw.githubusercontent.com/calthaus/Ebola/9241403e39516ba192e8cdf7acedb675e7fafca7/"
    "West%20Africa%20(PLOS%20Curr%202014)/Ebola_outbreak_West_Africa_data.csv"
)
SHA256 = "75a41cdf388b26e2f5540b2e2d83a460201b2b2041ad643af2fe0188d4a4923b"
CREDIT = "Cases and deaths: Althaus 2014, github.com/calthaus/Ebola, GPL 3."
PEOPLE, LATENT_DAYS, INFECTIOUS_DAYS = 1e6, 5.3, 5.61
ORIGIN = np.datetime64("2013-12-02")  # the first case in Guinea


def controlled(time: Any, beta: Any, decay: Any, began: Any) -> Any:
    return beta / PEOPLE * jnp.exp(-decay * (time - began))


class Ebola(je.AbstractModel):
    """SEIR in which transmission falls from the first case on, and a share of the removed die."""

    beta: Any  # infections per case and day, at first
    decay: Any  # of transmission, per day
    fatality: Any
    began: Any  # the time of the first case

    def flows(self) -> dict[str, Any]:
        transmission = je.OverTime(je.Function(controlled, self.beta, self.decay, self.began))
        return {
            "infection": je.Infection("S", "E", by="I", transmission=transmission),
            "onset": je.Transition("E", "I", 1 / LATENT_DAYS),
            "recovery": je.Transition("I", "R", (1 - self.fatality) / INFECTIOUS_DAYS),
            "death": je.Transition("I", "D", self.fatality / INFECTIOUS_DAYS),
        }


def fit_country(country: str) -> je.FitResult:
    names = [f"{country.replace(' ', '')}_{what}" for what in ("Cases", "Death")]
    table = pd.read_csv(je.download(URL, SHA256), index_col="Date", parse_dates=True, date_format="%d %b %Y")
    cases, deaths = (column for _, column in table[names].dropna().items())
    first_report = (cases.index[0] - ORIGIN).days
    began = 0.0 if country == "Guinea" else je.Free(first_report - 45, lower=-np.inf, name="began")
    decay = 0.0 if country == "Liberia" else je.Free(0.003)
    model = Ebola(je.Free(0.3), decay, je.Free(0.6, upper=1), began)
    # A running total is the number of people who are now in any of the later compartments.
    totals = je.Prevalence(("I", "R", "D"), cases, name="cases"), je.Prevalence("D", deaths, name="deaths")
    outbreak = je.Surveillance(je.Initial(population=PEOPLE, I=1), *totals, start_time=began)
    return je.fit(model, outbreak, origin=ORIGIN)


def r0_at_first(model: Ebola) -> Any:
    return je.r0(model, PEOPLE, at=model.began)


def main(folder: Path | None = None) -> pd.DataFrame:
    rows = {}
    for country in ("Guinea", "Sierra Leone", "Liberia"):
        result = fit_country(country)
        rows[country] = result.interval(r0_at_first, lower=0)._asdict() | {
            "fatality": float(result.model.fatality),
            "decay": float(result.model.decay),
            "first case": ORIGIN + np.timedelta64(round(float(result.model.began)), "D"),
            "status": result.status,
        }
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"{country.lower().replace(' ', '_')}.html"
            command = "python fitting/ebola/run.py FOLDER"
            je.write_report(
                result, path, title=f"Ebola in {country}, 2014", credits=[CREDIT], command=command
            )
    table = pd.DataFrame.from_dict(rows, orient="index").rename(columns={"estimate": "r0"})
    print(table.to_string(float_format="{:.4g}".format), CREDIT, sep="\n")
    return table


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
