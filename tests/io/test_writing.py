import errno

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import read_table, write_csv, write_excel
from lfs_ssm.io.writing import csv_text, replacing
from lfs_ssm.messages import InputError, collect_notices

FRAME = pd.DataFrame(
    {
        "period": pd.period_range("2024Q1", periods=4, freq="Q"),
        "region": ["01", "NA", "=1+1", "Triângulo, Sul"],
        "estimate": [0.1 + 0.2, np.nan, -1e-300, 1 / 3],
    }
)


def test_csv_keeps_names_and_every_digit(tmp_path):
    with collect_notices() as notices:
        write_csv(FRAME, tmp_path / "new" / "out.csv")
    text = (tmp_path / "new" / "out.csv").read_bytes().decode()
    assert text.startswith("period,region,estimate\n2024Q1,01,0.30000000000000004\n2024Q2,NA,\n")
    back = read_table(tmp_path / "new" / "out.csv", periods=["period"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(back, FRAME, check_exact=True)
    assert ["'=1+1'" in notice for notice in notices] == [True]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(type(tmp_path), "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        write_csv(FRAME, tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_targets_that_cannot_be_files(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "out.csv"):
        with pytest.raises(InputError):
            write_csv(FRAME, path)


def test_text_stays_text_in_excel(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    pytest.importorskip("xlsxwriter")
    write_excel({"a/b": FRAME, "a:b": FRAME}, tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames == ["a_b", "a_b (2)"]
    assert [(cell.value, cell.data_type) for cell in book.active["B"][1:]] == [
        (name, "s") for name in FRAME["region"]
    ]
    assert [cell.value for cell in book.active[3]] == ["2024Q2", "NA", None]
    assert book.active["C5"].value == pytest.approx(1 / 3, rel=1e-15)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444])
def test_a_replaced_file_keeps_its_mode_and_its_draft_is_private(mode, tmp_path):
    path = tmp_path / "out.csv"
    path.touch()
    path.chmod(mode)
    with replacing(path) as draft:
        draft.write_text("new")
        assert draft.stat().st_mode & 0o077 == 0
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)


@pytest.mark.parametrize("code", [errno.EROFS, errno.EACCES, errno.ENOSPC])
def test_a_workbook_that_cannot_be_written_is_named(code, tmp_path, monkeypatch):
    def refuse(path, content):
        raise OSError(code, "Refused", str(path))

    pytest.importorskip("xlsxwriter")
    monkeypatch.setattr(type(tmp_path), "write_bytes", refuse)
    with pytest.raises(OSError) as caught:
        write_excel({"a": FRAME}, tmp_path / "out.xlsx")
    assert (caught.value.errno, caught.value.filename) == (code, str(tmp_path / "out.xlsx"))


def test_csv_text_is_what_pandas_writes():
    numbers = [0.1, np.nan, -0.0, 1e16, 1e-5, np.inf, 123456789.123456789, 5e-324]
    plain = pd.DataFrame({"x": numbers, "n": range(8), "flag": True, "name": ["é", None, " a", ""] * 2})
    plain["period"] = pd.PeriodIndex(["2020-01", None] * 4, freq="M")
    odd = {"quoted": 'a,"b"', "day": pd.Timestamp("2020-01-02"), "mixed": [1, "1", 1.0, True] * 2}
    odd |= {
        "nullable": pd.array([1, None] * 4),
        "small": np.float32(0.1),
        "kind": pd.Categorical(["a", None] * 4),
    }
    for frame in (plain, plain[:0], plain[["x"]], *(plain.assign(**{name: odd[name]}) for name in odd)):
        assert csv_text(frame) == frame.to_csv(index=False, lineterminator="\n")
