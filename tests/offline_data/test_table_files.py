import unicodedata

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from helpers import COLUMNS, trial

from stagewise.core import StagewiseError
from stagewise.offline_data import read_cohort, read_table

FRAME = trial(12)
CLEAN = FRAME.to_csv(index=False)
HEAD, BODY = CLEAN.split("\n", 1)
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(tmp_path / "t.csv", **COLUMNS | options)


def dated(form):
    days = pd.Timestamp("2024-01-31") + pd.to_timedelta(9 * FRAME["visit"], unit="D")
    return FRAME.assign(visit=days.dt.strftime(form)).to_csv(index=False)


def assert_same(found, expected):
    for name in ("covariates", "actions", "outcome", "lengths"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
    assert found.ids == expected.ids


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "semicolons and decimal commas": EUROPEAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "title": "Trial of a drug, 2024\n\n" + CLEAN,
    "padded title": "drug;;;;;;\n" + EUROPEAN,
    "empty rows": HEAD + "\n\n" + BODY.replace("\n", "\n,,,,,,\n  \n", 3) + "\n\n",
    "case": HEAD.upper() + "\n" + BODY.replace("yes", "YES", 4).replace("Bern", "bern", 2),
    "padding": CLEAN.replace(",", " , "),
    "combining accents": CLEAN.replace("ü", unicodedata.normalize("NFD", "ü"), 1),
    "row names": FRAME.to_csv(),
    "write.table row names": FRAME.to_csv(index_label=False),
    "shuffled": FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "named stages": FRAME.assign(visit="Week " + (4 * FRAME["visit"]).astype(str)).to_csv(
        index=False
    ),
    **{
        f"missing as {na}": FRAME.to_csv(index=False, na_rep=na)
        for na in ("NA", "n/a", ".", "NULL", "-")
    },
    **{f"dates as {form}": dated(form) for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y")},
}


@pytest.fixture(scope="module")
def clean():
    return read_table(FRAME, **COLUMNS)


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them_read_as_the_clean_one(tmp_path, clean, name):
    assert_same(read(tmp_path, VARIANTS[name]), clean)


WRITERS = {
    "parquet": lambda path: FRAME.to_parquet(path),
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2),
    "dta": lambda path: pyreadstat.write_dta(FRAME, path),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "rds": lambda path: rdata.write_rds(
        path, FRAME.astype(dict.fromkeys(["patient", "site", "drug"], "string[python]"))
    ),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats_read_alike_and_damage_is_named(tmp_path, clean, suffix):
    WRITERS[suffix](path := tmp_path / f"t.{suffix}")
    assert_same(read_table(path, **COLUMNS), clean)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(StagewiseError, match="damaged"):
        read_table(path, **COLUMNS)


def changed(row, column, value):
    frame = FRAME.astype(object)
    frame.loc[row, column] = value
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (changed(4, "visit", 1), {}, "rows 5 and 6: duplicate id 'p001'"),
        (changed(4, "drug", None), {}, "row 6: the treatment 'drug' is missing"),
        (
            "title\n\n" + changed(4, "drug", "maybe").replace("\n", "\n\n \n", 1),
            {},
            "row 10: .*third treatment 'maybe'",
        ),
        (changed(4, "score", 99), {}, "row 6: the outcome 'score' varies within a patient"),
        (changed(4, "level", "~0.5"), {}, "row 6: '~0.5' in column 'level' is not a number"),
        (changed(4, "level", "1,5"), {}, "row 6: '1,5' in column 'level' does not fit"),
        (changed(4, "level", "inf"), {}, "row 6: .* infinite"),
        (changed(4, "patient", None), {}, "row 6: the id"),
        (changed(4, "patient", "P001"), {}, "letter case"),
        (CLEAN, {"outcome": "scoer"}, "Unknown column 'scoer'. Did you mean 'score'"),
        (CLEAN, {"treatment": "durg"}, "Unknown column 'durg'"),
        (CLEAN, {"covariates": ["score"]}, "no covariate"),
        (CLEAN + "p9,1,2\n", {}, "row 38: it has 3 fields"),
        (CLEAN.replace("pulse", "level"), {}, "2 columns named 'level'"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), {}, "mixes UTF-8"),
        (
            FRAME.assign(visit="0" + FRAME["visit"].astype(str) + "/04/2024").to_csv(index=False),
            {},
            "day/month",
        ),
        (
            FRAME.assign(level="1,250", pulse=1, score=2).to_csv(index=False),
            {},
            "decimal comma or a thousands",
        ),
        ("", {}, "empty"),
        (HEAD, {}, "no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_mistakes_and_ambiguities_name_their_place(tmp_path, content, options, message):
    with pytest.raises(StagewiseError, match=message):
        read(tmp_path, content, **options)


def test_options_settle_ambiguities(tmp_path, clean):
    commas = FRAME.assign(level="1,250", pulse=1, score=2).to_csv(index=False)
    for mark, value in ((",", 1.25), (".", 1250)):
        assert read(
            tmp_path, commas, decimal=mark, covariates=["level"]
        ).covariates.unique().tolist() == [value]
    assert_same(read(tmp_path, dated("%Y%m%d"), date_format="%Y%m%d"), clean)
    assert_same(read(tmp_path, FRAME.to_csv(index=False, na_rep="-999.0"), missing=["-999"]), clean)


def test_limits_and_pickles_are_refused_without_reading(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(5 * 2**30)
    (tmp_path / "t.pkl").touch()
    for name, message in (("huge.csv", "limit"), ("t.pkl", "pickle"), ("absent.csv", "no file")):
        with pytest.raises(StagewiseError, match=message):
            read_cohort(tmp_path / name, **COLUMNS)
    with pytest.raises(StagewiseError, match="limit is 1,000"):
        read_cohort(trial(2, 1001), **COLUMNS)


def test_the_long_and_wide_campaign_tables_give_one_dataset(reference):
    names = [
        "dem.polls",
        "undother",
        "camp.length",
        "deminc",
        "base.poll",
        "base.und",
        "office",
        "state",
    ]
    options = {"id": "id", "treatment": "d.gone.neg", "outcome": "demprcnt", "covariates": names}
    long = read_table(reference / "campaign_long.csv", stage="week", **options)
    assert long == read_table(reference / "campaign_wide.csv", **options)
    assert long.actions.shape == (113, 5) and len(long.actions.unique(dim=0)) == 18
    assert "" not in long.metadata["columns"] and "row names" in long.metadata["notes"][0]
