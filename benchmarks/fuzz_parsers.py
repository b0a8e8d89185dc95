"""Coverage-guided fuzzing: each parser must return a value or raise InputError, and nothing else.

    pip install atheris
    python benchmarks/fuzz_parsers.py TARGET -max_total_time=60 -seed=1

TARGET is period, number, rotation, rule or file.
"""

import logging
import math
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import pandas as pd
import pydantic  # noqa: F401 - imported before instrumenting starts, like pandas

with atheris.instrument_imports(include=["lfs_ssm"]):
    from lfs_ssm.editing.rules import parse_rules
    from lfs_ssm.io import list_series, read_survey, read_table
    from lfs_ssm.io.estimates import extent
    from lfs_ssm.io.parsing.number_text import read_number
    from lfs_ssm.messages import InputError
    from lfs_ssm.survey import Rotation, parse_period
    from lfs_ssm.survey.periods import parse_periods
    from lfs_ssm.survey.problems import Problems

SCRATCH = tempfile.TemporaryDirectory()
# So that these small files also go through the early look at a large one.
extent.LARGE_TEXT_BYTES = 0


def period(text):
    parse_periods(pd.Series(text.split("|")), Problems("data"))
    value = parse_period(text)
    assert parse_period(str(value)) == value


def number(text):
    assert not any(math.isinf(value) for value in (read_number(text) or ())[:2])
    values = read_table(pd.DataFrame({"x": text.split("|")}), numbers=["x"])["x"]
    assert not (values.abs() == math.inf).any()


def rotation(text):
    value = Rotation.parse(text)
    assert Rotation.parse(str(value)) == value


def file(text):
    path = Path(SCRATCH.name, "data.csv")
    path.write_text(text, encoding="utf-8")
    reader = (read_survey, read_survey, read_table, list_series)[len(text) % 4]
    reader(path)


TARGETS = {
    "period": (
        period,
        ["2024-03|2024-04", "3e trimestre 2024", "01/02/24", "mars 2024", "45352", "2024-III"]
        + ["2023.917|2024", "Nov-Jan 2024|Jan-Mar 2024", "2023-12-31T23:00:00Z", "Mar Qtr 2024", "24-Jan"],
    ),
    "number": (number, ["1,234.5|7", "-1 234,5e-3 %", "7.3 (p)|..", "1.234|1,234", "7.3²"]),
    "rotation": (rotation, ["4-8-4", "1-2(5)", "us-cps"]),
    "rule": (
        parse_rules,
        ["t = a + 2 * (b - 1e3) / 4", "0 <= a <= 7.5", "if s in {'a', 2} and x != 'b' then y = 0"],
    ),
    "file": (
        file,
        [
            "T\n\nperiod;region;panel;value;cv\n;;;%;\n2024-01;A;1;7,1;0,1\n202402;A;2;x;3\n\nSource: X",
            "region,measure,2024Q1,2024Q2\nA,estimate,1,2\nA,se,1,2\n",
            "year,month,p1,p2,se_p1,se_p2\n2024,1,1,2,3,4\n",
            ",A,,B,\ndate,value,se,value,se\n01/02/2024,1,2,3,4\n\ndate,value\n2024-01,2\n",
            "Year,Q1,Q2,Q3,Q4\n2024,1,2,3,\n",
            '"Title","a"\n"CDID","X"\n"Unit","%"\n"2023","4"\n"2023 NOV","4"\n',
            "T (x 1)\nTable: 14-10-0000-01\n\n,Geography,A,\nS,T,2024-01,2024-02\n"
            ",,Persons,\na,Estimate,1,2\n,se,1,2\n",
            "freq,geo\\TIME_PERIOD\t2024-01\t2024-02\nM,AT\t4.9 p\t:\n",
            "geo,sex,TIME_PERIOD,OBS_VALUE\nAT,F,2024-01,4.9\nBE,F,2024-Q1,\n",
            "Period,A,,B,\n,w1,w2,w1,w2\n2023 Dec,1,2,3,4\nJan,1,2,3,4\n",
            ",2023,2024\nRegion,Dec,Jan\nA,1.5,2.5\n",
            ";;Quote\n2023;Dezember;1,5\n;Januar;2\n",
            '"period" "u" "u_se" "u_low"\n"1" 2024.25 1 2 3\n',
            "Month,2023,2024\nJan,,2.5\nDec,1.5,\n",
            "Libellé;A;Codes\nidBank;001;\n2024-01;2.5;P\n",
            "DATE,UNRATE\n2024-01-01,3.7\n",
            ",a\nSeries Type,Trend\nSeries ID,A1\n2024-01-01,3\n",
        ],
    ),
}


def main():
    parse, examples = TARGETS[sys.argv[1]]
    logging.disable()
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", ResourceWarning)
    corpus = Path(SCRATCH.name, "corpus")
    corpus.mkdir()
    for count, example in enumerate(examples):
        (corpus / str(count)).write_text(example, encoding="utf-8")

    def run(data):
        with suppress(InputError):
            parse(data.decode(errors="ignore"))

    atheris.Setup([sys.argv[0], str(corpus), "-max_len=400", *sys.argv[2:]], run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
