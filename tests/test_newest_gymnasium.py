import os
import subprocess
import sys

import gymnasium as gym
import pytest
from helpers import simulator

from stagewise.offline_data import Dataset, collect

WRITE = """
import gymnasium
from stagewise.envs import Simulator
from stagewise.offline_data import collect
data = collect(Simulator(), 5)
data.save("log.parquet")
data.to_minari("stagewise/newest-v0")
print(gymnasium.__version__)
"""


def test_files_written_under_the_newest_gymnasium_load_under_the_pinned_one(tmp_path, monkeypatch):
    if not (newest := os.environ.get("STAGEWISE_NEWEST_GYMNASIUM")):
        pytest.skip("make test-newest runs this")
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    environment = os.environ | {"PYTHONPATH": newest}
    version = subprocess.check_output(
        [sys.executable, "-c", WRITE], cwd=tmp_path, env=environment, text=True
    )
    assert version.strip() != gym.__version__
    expected = collect(simulator(), 5)
    assert (
        Dataset.load(tmp_path / "log.parquet")
        == Dataset.from_minari("stagewise/newest-v0")
        == expected
    )
    recovered = minari.load_dataset("stagewise/newest-v0").recover_environment()
    assert recovered.unwrapped.simulator.describe() == simulator().describe()
