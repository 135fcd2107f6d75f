"""Hand a standard dataset to other tools. It writes two files to the working folder."""

import numpy as np

from stagewise.offline_data import standard_dataset

data, _ = standard_dataset("paper-short-v0")
data.save("paper-short.parquet")  # pandas.read_parquet, or arrow::read_parquet in R
np.savez("paper-short.npz", **data.to_transitions())  # D4RL's arrays
print(data.to_pandas().iloc[:5, :8])
