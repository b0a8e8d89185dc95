"""All the data are made up."""

import gzip
import sys

import pandas as pd
import pytest

from lfs_ssm.io import read_table
from lfs_ssm.io.parsing.records import read_columns
from lfs_ssm.messages import InputError
from lfs_ssm.survey import limits
from tests.io.forms import FORMS, made_up_survey, save

FRAME = made_up_survey()
LAYOUT = {"STATE": (1, 2), "AGE": (3, 5), "WEIGHT": (6, 16), "UNUSED": (17, 30)}
FIXED = "01 34   12345678000000000000000\r\n\r\n56  7    9876543000000000000000\r\n"


@pytest.mark.parametrize("name", [name for name in FORMS if name != "synonyms"])
def test_every_form_gives_the_same_columns(name, tmp_path):
    path = FORMS[name](FRAME, tmp_path)
    found = read_columns(path, ["ESTIMATE*", "absent"])
    (column,) = found.frame
    expected = read_table(path, numbers=["estimate"])["estimate"]
    pd.testing.assert_series_equal(found.numbers(column), expected, check_names=False, check_index_type=False)
    assert len(found.names) >= FRAME.shape[1]


@pytest.mark.parametrize("name", ["clean", "gz", "zip_archive", "parquet", "stata", "spss"])
def test_only_the_named_columns_count_and_the_file_is_never_held_whole(name, tmp_path, monkeypatch):
    path = FORMS[name](FRAME, tmp_path)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1)
    monkeypatch.setattr(limits, "MAX_TABLE_CELLS", 2 * len(FRAME))
    found = read_columns(path, ["period", "region"])
    assert found.periods("period").astype(str).tolist() == FRAME["period"].astype(str).tolist()
    assert len(read_columns(path, ["se"], rows=3).frame) == 3
    with pytest.raises(InputError, match="over the limit"):
        read_columns(path, ["*"])


@pytest.mark.parametrize(
    ("name", "reader"),
    [("stata", "dta"), ("spss", "sav"), ("sas_transport", "xport"), ("sas_data_set", "sas7bdat")],
)
def test_an_oversized_file_is_refused_from_its_metadata(name, reader, tmp_path, monkeypatch):
    path = FORMS[name](FRAME, tmp_path)
    pyreadstat, calls = pytest.importorskip("pyreadstat"), []
    read = getattr(pyreadstat, f"read_{reader}")
    monkeypatch.setattr(pyreadstat, f"read_{reader}", lambda *a, **k: calls.append(k) or read(*a, **k))
    monkeypatch.setattr(limits, "MAX_ROWS", len(FRAME) - 1)
    for reading in (read_table, lambda path: read_columns(path, ["se"])):
        with pytest.raises(InputError, match="over the limit"):
            reading(path)
    assert [call.get("metadataonly") for call in calls] == [True, True]


def test_selecting_and_renaming(tmp_path):
    path = save(tmp_path, "date,Sex,w,x\n2020-01,F,1,0\n2020-02,M,2,0\n2020-02,F,3,0\n")
    options = {"select": ["sex=F", "period>=2020-02"], "columns": {"weight": "W"}}
    assert read_columns(path, ["weight"], options=options).numbers("weight").to_dict() == {4: 3}
    assert read_columns(path, ["w"], options={"select": "sex=X"}).frame.empty
    assert read_columns(pd.read_csv(path), ["w"], options={"select": "M"}).numbers("w").tolist() == [2]


def test_a_stray_separator_is_found_though_its_column_is_not_read(tmp_path):
    with pytest.raises(InputError, match="row 3: there are 4 fields"):
        read_columns(save(tmp_path, "a,b,c\n1,2,3\n1,2,5,3\n1,2,3\n"), ["c"])


@pytest.mark.parametrize("with_pyarrow", [True, False])
def test_codes_keep_their_zeros_and_rows_their_numbers(with_pyarrow, tmp_path, monkeypatch):
    if not with_pyarrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    found = read_columns(save(tmp_path, "id,w\n01,1\n\n 1 ,x2\n"), ["id", "w"])
    assert found.frame["id"][2] == "01"
    with pytest.raises(InputError, match="row 4: 'x2'"):
        found.numbers("w")


def test_a_header_alone(tmp_path):
    with pytest.raises(InputError, match="no rows of data"):
        read_columns(save(tmp_path, "a,b\n"), ["a"])


def test_fixed_width(tmp_path):
    path = save(tmp_path, gzip.compress(FIXED.encode()), "jan.dat.gz")
    found = read_columns(path, ["state", "weight"], layout=LAYOUT)
    assert found.frame["STATE"].to_dict() == {1: "01", 3: "56"}
    assert (found.numbers("WEIGHT").tolist(), found.names) == ([12345678, 9876543], list(LAYOUT))
    assert read_columns(save(tmp_path, "STATE,X\n7,8\n"), ["state"], layout=LAYOUT).frame["STATE"][2] == "7"
    with pytest.raises(InputError, match="row 4: the line has 4 characters"):
        read_columns(save(tmp_path, FIXED + "01 3"), ["age"], layout=LAYOUT)
    with pytest.raises(InputError, match="give the layout"):
        read_columns(save(tmp_path, FIXED.replace("\r\n\r\n", "\n")), ["age"])


@pytest.mark.parametrize("writer", ["dta", "sav"])
def test_a_labelled_file_gives_codes_and_labels(writer, tmp_path):
    labels = {"status": {1: "Employed", 2: "Unemployed"}}
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")
    write(pd.DataFrame({"status": [2, 1], "x": [0, 0]}), str(tmp_path / "p"), variable_value_labels=labels)
    found = read_columns(tmp_path / "p", ["status"])
    assert (found.frame["status"].tolist(), found.labels) == ([2, 1], labels)
