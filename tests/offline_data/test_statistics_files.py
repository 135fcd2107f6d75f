"""Labelled codes, and R's missing values and classes."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data as to_r

from stagewise.core import StagewiseError
from stagewise.offline_data import read_cohort

NAMES = {"treatment": "a", "outcome": "y"}
QUIET_NAN, R_MISSING = bytes.fromhex("7ff8000000000000"), bytes.fromhex("7ff00000000007a2")


def trial():
    x = np.random.default_rng(0).normal(size=60)
    return pd.DataFrame({"x": x, "a": np.arange(60) % 2.0, "y": 1 + np.arange(60) % 5.0})


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize(("code", "measured"), [(99, False), (-1, False), (6, True), (3, True)])
def test_a_labelled_code_off_the_scale_is_missing_whatever_it_says(tmp_path, write, code, measured):
    frame, file = trial(), tmp_path / f"t.{write.__name__[-3:]}"
    frame.loc[:5, "y"] = code
    write(frame, file, variable_value_labels={"y": {code: "verzogen"}})
    expected = frame["y"] if measured else frame["y"][6:]
    assert read_cohort(file, **NAMES).outcome.tolist() == expected.tolist()


def test_r_s_missing_values_are_missing_in_every_type(tmp_path):
    gap = np.arange(60) % 7 == 3
    frame = trial().assign(
        y=lambda own: own["y"].mask(np.roll(gap, 1)),
        x=lambda own: own["x"].mask(gap),
        whole=pd.Series(np.arange(60) % 11, dtype="Int32").mask(gap),
        logical=pd.Series(np.arange(60) % 3 == 0, dtype="boolean").mask(gap),
        text=pd.Series(np.where(gap, None, ["p", "q", "r"] * 20), dtype=object),
        factor=pd.Series(["p", "p", "q"] * 20, dtype="category").mask(gap),
    )
    rdata.write_rds(file := tmp_path / "t.rds", frame, compression=None)
    file.write_bytes(file.read_bytes().replace(QUIET_NAN, R_MISSING))
    covariates = ["x", "whole", "logical", "text", "factor"]
    everyone = read_cohort(file, **NAMES, covariates=covariates, minimize=True).everyone
    for name in covariates:
        assert (np.isnan(everyone.variables[name].values[:, 0]) == gap).all(), name
    assert R_MISSING[::-1] not in everyone.outcome.tobytes()
    assert np.nanmax(everyone.outcome) == 5


def test_a_frame_inside_a_list_and_a_matrix_column_are_read(tmp_path):
    frame = trial()
    rdata.write_rda(tmp_path / "list.rda", {"study": {"data": frame, "note": "text"}})
    scaled = to_r(frame, file_type="rds")
    scaled.object.value[0] = to_r(frame[["x"]].to_numpy(), file_type="rds").object
    rdata.unparser.unparse_file(tmp_path / "matrix.rds", scaled, file_type="rds")
    for name in ("list.rda", "matrix.rds"):
        found = read_cohort(tmp_path / name, **NAMES).variables["x"].values[:, 0]
        assert found.tolist() == frame["x"].tolist()


def test_a_sound_r_file_without_a_table_is_not_called_damaged(tmp_path):
    rdata.write_rda(tmp_path / "t.rda", {"scores": np.arange(3.0)})
    with pytest.raises(StagewiseError, match=r"holds no data frame\. It has scores"):
        read_cohort(tmp_path / "t.rda", **NAMES)
