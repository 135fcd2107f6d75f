"""Write a SYNTHETIC hospital's records: python examples/hospital.py FOLDER.

No real patient is behind any row. The made-up drug shortens the stay of patients with high
inflammation and lengthens that of the others, most of all at the first visit. The made-up doctors
give it more often to the old and the inflamed, so a naive comparison is confounded.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

EFFECTS = (1.5, 0.8, 0.4)  # days gained or lost at each visit


def make_records(patients: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Treatment visits, and laboratory results taken at irregular times before them."""
    rng, visits, labs = np.random.default_rng(seed), [], []
    for number in range(patients):
        patient, age = f"SYNTHETIC-{seed}-{number:04d}", rng.normal(62, 14)
        ward, weight = rng.choice(["general", "intensive", "surgical"]), rng.normal(78, 13)
        time = pd.Timestamp("2030-01-01") + pd.Timedelta(hours=int(rng.integers(8000)))
        inflammation, rows = rng.normal(), []
        stay = 12 + 0.05 * (age - 62) + 2 * (ward == "intensive") + inflammation + rng.normal()
        for effect in EFFECTS[: rng.choice([2, 3, 3])]:
            time += pd.Timedelta(hours=int(rng.integers(30, 90)))
            for hours in rng.integers(1, 24, size=rng.integers(1, 4)):
                crp = 60 + 20 * inflammation + rng.normal(0, 4)
                oxygen = 94 - inflammation + rng.normal(0, 1.5) if rng.random() < 0.7 else np.nan
                labs.append((patient, time - pd.Timedelta(hours=int(hours)), crp, oxygen))
            treated = rng.random() < 1 / (1 + np.exp(-0.4 * inflammation - 0.02 * (age - 62)))
            stay -= effect * np.tanh(2 * inflammation) * (1 if treated else -1)
            pulse = 80 + 6 * inflammation + rng.normal(0, 8) if rng.random() < 0.85 else np.nan
            recorded = weight if not rows and rng.random() < 0.9 else np.nan  # on admission only
            rows.append((patient, time, age, ward, recorded, pulse, "yes" if treated else "no"))
            inflammation = 0.7 * inflammation - 0.2 * treated + 0.7 * rng.normal()
        visits += [(*row, stay) for row in rows]
    columns = ["patient", "time", "age", "ward", "weight", "pulse", "drug", "stay"]
    return pd.DataFrame(visits, columns=columns), pd.DataFrame(
        labs, columns=[*columns[:2], "crp", "oxygen"]
    )


def main(folder: Path) -> None:
    """Past patients to learn from, and five new ones whose latest treatment is still open."""
    folder.mkdir(parents=True, exist_ok=True)
    (visits, labs), (new, new_labs) = make_records(1000, seed=0), make_records(5, seed=1)
    new.loc[~new["patient"].duplicated(keep="last"), "drug"] = None
    tables = {
        "visits": visits,
        "labs": labs,
        "new-visits": new.drop(columns="stay"),
        "new-labs": new_labs,
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, float_format="%.1f")
    print(f"Wrote synthetic records to {folder}: {', '.join(f'{name}.csv' for name in tables)}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/hospital"))
