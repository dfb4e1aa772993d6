"""The peak memory of large ensembles of `seir_outbreak`, each in a fresh process.

python benchmarks/memory.py [--draws 100000]
"""

import argparse
import json
import resource
import subprocess
import sys
from typing import Any

LIMIT = 2e9  # bytes
CASES: dict[str, dict[str, Any]] = {
    "bands of onsets": {"keep": "onset"},
    "bands of every compartment and flow": {},
    "bands and members of onsets": {"keep": "onset", "members": True},
}


def measure(case: str, draws: int) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import numpy as np
    import numpyro.distributions as dist
    import outbreak

    import jaxepi as je

    def uncertain(value: Any) -> je.Free:
        return je.Free(
            value, prior=dist.Uniform(value * (1 - outbreak.SPREAD), value * (1 + outbreak.SPREAD))
        )

    known, theta = outbreak.model(outbreak.THETA), outbreak.THETA
    relapse = je.Hump(*map(uncertain, theta[16:]))
    model = je.SEIR(uncertain(theta[:16].reshape(4, 4)), known.progression, known.recovery, relapse)
    result = je.ensemble(model, outbreak.start(), outbreak.TIMES, draws=draws, key=0, **CASES[case])
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit,
        "numbers": int(np.sum([values.size for values in result.mean.values()])),
        "failed": result.failed,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100_000)
    parser.add_argument("--case", choices=CASES, help="measure this one, in this process")
    arguments = parser.parse_args()
    if arguments.case:
        print(json.dumps(measure(arguments.case, arguments.draws)))
        return 0
    print(
        f"| {arguments.draws:,} draws | Numbers per member | Failed members | Peak memory |\n"
        + "| --- " * 4
        + "|"
    )
    worst = 0
    for case in CASES:
        command = [sys.executable, __file__, "--draws", str(arguments.draws), "--case", case]
        found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        print(
            f"| {case} | {found['numbers']:,} | {found['failed']} | {found['peak'] / 1e9:.2f} GB |",
            flush=True,
        )
        worst = max(worst, found["peak"])
    return int(worst > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
