import json

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.messages import InputError
from lfs_ssm.survey import Survey, parse_period
from lfs_ssm.survey.aggregate import Aggregate
from lfs_ssm.survey.periods import date_cells
from lfs_ssm.survey.problems import Problems


def dated(cells, frequency=None):
    problems = Problems("test")
    periods, window = date_cells(pd.Series(cells.split("|")), problems, periods_per_year=frequency)
    problems.raise_if_any()
    return " ".join(map(str, periods)), window


@pytest.mark.parametrize(
    "cells",
    [
        "Oct-Dec 2018|Nov-Jan 2019|Dec-Feb 2019|Jan-Mar 2019",
        "Oct-Dec 2018|Nov-Jan 2018|Dec-Feb 2018|Jan-Mar 2019",
        "2018 oct-dic|2018 nov-ene|2019 dic-feb|2019 ene-mar",
        "2018 Oct - Dec|2019 Nov - Jan|2019 Dec - Feb|2019 Jan - Mar",
        "out-nov-dez 2018|nov-dez-jan 2019|dez-jan-fev 2019|jan-fev-mar 2019",
        "Oct 2018 to Dec 2018|Nov 2018 to Jan 2019|Dec 2018 to Feb 2019|Jan 2019 to Mar 2019",
        "Oct-Dec 18|Nov-Jan 19|Dec-Feb 19|Jan-Mar 19",
        "2018-10-01/P3M|2018-11-01/P3M|2018-12-01/P3M|2019-01-01/P3M",
        "P3M/2018-12-31|P3M/2019-01-31|P3M/2019-02-28|P3M/2019-03-31",
        "2018-10/2018-12|2018-11/2019-01|2018-12/2019-02|2019-01/2019-03",
        "2018M10-2018M12|2018M11-2019M01|2018M12-2019M02|2019M01-2019M03",
        "2018-10-01/2018-12-31|2018-11-01/2019-01-31|2018-12-01/2019-02-28|2019-01-01/2019-03-31",
        "2018-10-01/2019-01-01|2018-11-01/2019-02-01|2018-12-01/2019-03-01|2019-01-01/2019-04-01",
        "3 months to Dec 2018|3 months to Jan 2019|3 months to Feb 2019|three months ending March 2019",
    ],
)
def test_moving_quarters(cells):
    assert dated(cells) == ("2018-12 2019-01 2019-02 2019-03", 3)


@pytest.mark.parametrize(
    ("cells", "periods", "window"),
    [
        ("Oct 2015-Sep 2016|Jan 2016-Dec 2016|Apr 2016-Mar 2017", "2016Q3 2016Q4 2017Q1", 4),
        ("2015Q4-2016Q3|2016Q1-2016Q4", "2016Q3 2016Q4", 4),
        ("12 months to May 2016|Year ending June 2016", "2016-05 2016-06", 12),
        ("Jan 2016-Dec 2016|Jan 2017-Dec 2017", "2016 2017", 1),
        ("Apr 2015-Mar 2016|Apr 2016-Mar 2017", "2016 2017", 1),
        ("2015-2019|2016\u20132020|2017 to 2021", "2019 2020 2021", 5),
        ("2007-11|2008-12|2009-13", "2011 2012 2013", 5),
        ("2009/10|2010/11|2011/12", "2010 2011 2012", 1),
        ("2018/2019|2019/2020", "2019 2020", 1),
        ("2015/P3Y|2016/P3Y", "2017 2018", 3),
        ("Jan-Mar 2019|Apr-Jun 2019", "2019Q1 2019Q2", 1),
        ("Dec-Feb 2019|Mar-May 2019|Jun-Aug 2019", "2019Q1 2019Q2 2019Q3", 1),
        ("2019-01-01/P1M|2019-02-01/P1M", "2019-01 2019-02", 1),
        ("2010-11|2010-12|2011-01", "2010-11 2010-12 2011-01", 1),
    ],
)
def test_the_spans_give_the_frequency_and_the_window(cells, periods, window):
    assert dated(cells) == (periods, window)


def test_a_lone_span_follows_the_frequency_that_is_needed():
    assert dated("Jan-Mar 2019", 12) == ("2019-03", 3)
    assert dated("Jan 2019-Dec 2019", 4) == ("2019Q4", 4)
    with pytest.raises(InputError, match="not a whole number of years"):
        dated("Nov-Jan 2019", 1)


def test_a_year_is_a_period_only_of_annual_data():
    assert parse_period("2024") == parse_period("2024-06-30", periods_per_year=1) == pd.Period("2024", "Y")
    with pytest.raises(InputError, match="is a year, but the data are quarterly"):
        parse_period("2024", periods_per_year=4)


def survey_of(years, **annotations):
    table = pd.DataFrame(
        [(str(y), r, 1.0) for y in years for r in "AB"], columns=["period", "region", "estimate"]
    )
    whole = Aggregate("Both", ("A", "B"), np.array(years, float), np.full(len(years), np.nan))
    return Survey.from_table(table).annotated({"aggregates": [whole.as_json()], **annotations})


def test_annotations_survive_json_cutting_and_joining():
    old = survey_of([2019, 2020], window=5, breaks=[["A", "2020"]])
    assert Survey.from_table(old.table).annotations == {}
    assert (
        Survey.from_table(old.table).annotated(json.loads(json.dumps(old.annotations))).breaks == old.breaks
    )
    assert old.until("2019").breaks == () and old.until("2019").aggregate.estimate.tolist() == [2019]
    assert old.select("B").annotations == {"window": 5}

    new = survey_of([2022], breaks=[["B", "2022"]])
    joined = Survey.from_table(pd.concat([old.table, new.table])).inheriting(old, new)
    assert (joined.window, [region for region, _ in joined.breaks]) == (5, ["A", "B"])
    np.testing.assert_array_equal(joined.aggregate.estimate, [2019, 2020, np.nan, 2022])
    with pytest.raises(InputError, match="averages 3 years"):
        joined.inheriting(old, survey_of([2022], window=3))
