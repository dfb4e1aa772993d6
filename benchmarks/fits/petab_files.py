"""The files of four problems in the PEtab benchmark collection, and what their SBML models fix."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

import jaxepi as je

_COLLECTION = (
    "https://raw.githubusercontent.com/Benchmarking-Initiative/Benchmark-Models-PEtab/"
    "4d2085084b289f6215a95475b1ee639fd7d42283/Benchmark-Models"
)
# Each problem's folder, and its files of measurements and of parameters with their checksums.
_FILES = {
    "Bertozzi": (
        "Bertozzi_PNAS2020",
        ("measurements.tsv", "150fa0a9dd4c0dd6b7b6726e7c9ed68871d199bbea12f5299f171dd4cfbd3211"),
        ("parameters.tsv", "7ec349ef6b57f0ada3e3c68cfff088a85d647f116d78950ea48a79c415ffb1b9"),
    ),
    "Rahman": (
        "Rahman_MBS2016",
        ("measurementData_{}.tsv", "77ea7059f814d706a2b1c12a1acf7617bdf9dec2fe8f684b559a5ed01b0261f9"),
        ("parameters_{}.tsv", "78a8fd99e76fb5a524eb6c7275bf3ea7bf4e8f18a6c1ce5466aa6eae4e9f1569"),
    ),
    "Zhao": (
        "Zhao_QuantBiol2020",
        (
            "measurementData_training_{}.tsv",
            "f541d47499f69cb1280598a33f8fb0a4045a443bf6693ee6b101d94304f8bc87",
        ),
        ("parameters_{}.tsv", "445f905741afca40174165d11b27dbc7bb5b34cd489e2706bfee55e4baa3499c"),
    ),
    "Okuonghae": (
        "Okuonghae_ChaosSolitonsFractals2020",
        ("measurementData_{}.tsv", "313770ec874ca151113767d385dc1633dacb41c774c8e2170f542a6ed87ccdfe"),
        ("parameters_{}.tsv", "a114bbac0c5c116c6449128f8d12ce4182dcb521fb21956478bfc0dc51f37d05"),
    ),
}

# Minus the log-likelihood, from github.com/ICB-DCM/optimizer-benchmark-2026-suppl-code-and-data at 06dcb683.
BEST_KNOWN = {"Bertozzi": 158.8643, "Rahman": 21.1535, "Zhao": 501.227, "Okuonghae": 373.548}

# The population, and the unquarantined, quarantined and confirmed at time 0.
ZHAO_STAGES = {
    ("Wuhan", "I"): (9.01e6, 258, 0, 258),
    ("Wuhan", "II"): (9.01e6, 15_270, 0, 2_000),
    ("Wuhan", "III"): (9.01e6, 4_000, 5_000, 36_000),
    ("Hubei", "I"): (48e6, 270, 0, 0),
    ("Hubei", "II"): (48e6, 5_700, 1_500, 1_600),
    ("China", "I"): (1335e6, 291, 0, 0),
    ("China", "II"): (1335e6, 2_800, 2_000, 4_000),
}


class Problem(NamedTuple):
    measurements: pd.DataFrame
    parameters: pd.DataFrame  # those that are estimated, by name


def read(name: str, collection: Path | None = None) -> Problem:
    folder, *files = _FILES[name]
    tables = []
    for pattern, checksum in files:
        place = f"{folder}/{pattern.format(folder)}"
        path = collection / place if collection else je.download(f"{_COLLECTION}/{place}", checksum)
        tables.append(pd.read_csv(path, sep="\t"))
    measurements, parameters = tables
    return Problem(measurements, parameters.query("estimate == 1").set_index("parameterId"))
