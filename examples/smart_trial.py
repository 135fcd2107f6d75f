"""Write a SYNTHETIC sequential trial: python examples/smart_trial.py FOLDER.

No real patient is behind any row. Everyone is randomised among three first-line treatments, and
only those who do not respond are randomised again. The best fixed regime is therapy, then augment.
The best rule gives the drug instead to patients whose severity is above 30.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

RESPONSE = {"waiting": 0.2, "drug": 0.4, "therapy": 0.5}
FIRST_GAIN = {"waiting": 0.0, "drug": 3.0, "therapy": 6.0}


def make_trial(patients: int, seed: int) -> pd.DataFrame:
    """A row for each patient. `treatment2` is blank for responders."""
    rng = np.random.default_rng(seed)
    age, severity = rng.integers(18, 70, patients), rng.normal(25, 7, patients).round()
    first, second = (
        rng.choice(list(RESPONSE), patients),
        rng.choice(["augment", "switch"], patients),
    )
    responded = rng.random(patients) < [RESPONSE[arm] for arm in first]
    gain = np.array([FIRST_GAIN[arm] for arm in first]) + 8 * (first == "drug") * (severity > 30)
    gain += np.where(responded, 5, 4 * (second == "augment"))
    columns = {"id": np.arange(patients) + 1, "age": age, "severity": severity, "treatment1": first}
    columns |= {"responder": np.where(responded, "yes", "no")}
    columns |= {"treatment2": np.where(responded, "", second)}
    improvement = gain - 0.1 * severity + rng.normal(0, 3, patients)
    return pd.DataFrame(columns | {"improvement": improvement.round(1)})


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/records")
    folder.mkdir(parents=True, exist_ok=True)
    make_trial(600, seed=0).to_csv(folder / "smart.csv", index=False)
    print(f"Wrote a synthetic trial to {folder / 'smart.csv'}")
