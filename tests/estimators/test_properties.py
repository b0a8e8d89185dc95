"""What must hold for every public estimator. `registry.py` lists them."""

import inspect
from dataclasses import dataclass
from functools import cache
from importlib import import_module

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from lfs_ssm.messages import InputError, collect_notices
from tests.estimators.inputs import FIRST_REGION, LABELS, REPLICATES
from tests.estimators.registry import ESTIMATORS

PACKAGES = ("small_area", "weighting", "weighting.adjustments", "composite", "editing", "flows", "allocation")
NOT_ESTIMATORS = {"CompositeControls", "Measure", "PanelDesign", "simulate_histories"}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@dataclass
class Outcome:
    """A table of `estimate` and perhaps `se`, indexed by its labels as text; or the message of a refusal."""

    table: pd.DataFrame | None
    words: str

    def names(self, *places):
        return any(place.lower() in self.words.lower() for place in places)


def attempt(name, tables, labels=None):
    with collect_notices(quiet=True) as notices:
        try:
            table = ESTIMATORS[name].run(**tables)
        except InputError as error:
            return Outcome(None, str(error))
    keys = [column for column in table if column not in ("estimate", "se")]
    index = [
        " ".join((labels or {}).get(str(key), str(key)) for key in row)
        for row in table[keys].to_numpy(object)
    ]
    numbers = {column: table[column].to_numpy(float, na_value=np.nan) for column in table.columns.drop(keys)}
    return Outcome(pd.DataFrame(numbers, index=index).sort_index(), " ".join(notices))


@cache
def usual(name):
    outcome = attempt(name, ESTIMATORS[name].tables)
    assert outcome.table is not None, outcome.words
    assert outcome.table.notna().all(axis=1).mean() > 0.8
    return outcome.table


def on_all_tables(name, change, labels=None):
    return attempt(name, {role: change(table) for role, table in ESTIMATORS[name].tables.items()}, labels)


def on_data(name, change):
    tables = ESTIMATORS[name].tables
    return attempt(name, {**tables, "data": change(tables["data"])})


def assert_same(name, outcome, expected):
    assert outcome.table is not None, outcome.words
    pd.testing.assert_frame_equal(outcome.table, expected, rtol=ESTIMATORS[name].tolerance, atol=0)


def assert_no_false_precision(name, outcome):
    """No infinite figure, and no standard error near zero, but for an exact one that a notice explains."""
    assert not np.isinf(outcome.table).any(axis=None)
    if "se" in outcome.table:
        se = outcome.table["se"]
        tiny = se < 1e-4 * usual(name)["se"].median()
        assert not tiny.any() or ((se[tiny] == 0).all() and outcome.names("se of 0")), se[tiny]


def each(test, *columns):
    """The estimators that read all these columns."""
    names = [
        name
        for name, estimator in ESTIMATORS.items()
        if set(columns) <= {*estimator.reads, *estimator.uses} and test not in estimator.exempt
    ]
    return pytest.mark.parametrize("name", names)


def with_weights(data, factors):
    columns = [column for column in ("weight", *REPLICATES) if column in data]
    return data.assign(**{column: data[column] * factors for column in columns})


def test_every_public_estimator_is_registered():
    modules = [import_module(f"lfs_ssm.{package}") for package in PACKAGES]
    public = {
        name for module in modules for name in module.__all__ if not inspect.ismodule(getattr(module, name))
    }
    assert public - NOT_ESTIMATORS <= {estimator.public for estimator in ESTIMATORS.values()}


@each("row order")
def test_row_order_does_not_matter(name):
    shuffled = on_all_tables(name, lambda table: table.sample(frac=1, random_state=0).reset_index(drop=True))
    assert_same(name, shuffled, usual(name))


@each("labels")
def test_labels_of_rows_and_categories_do_not_matter(name):
    tables = ESTIMATORS[name].tables.values()
    old = sorted(
        {
            label
            for table in tables
            for column in LABELS
            if column in table
            for label in table[column].dropna()
        }
    )
    new = {label: f"é {999 - position}" for position, label in enumerate(old)}

    def relabel(table):
        renamed = table.assign(**{column: table[column].map(new) for column in LABELS if column in table})
        return renamed.set_axis([f"row {position // 2}" for position in range(len(table))])

    assert_same(name, on_all_tables(name, relabel, {label: was for was, label in new.items()}), usual(name))


@pytest.mark.parametrize("name", [name for name, estimator in ESTIMATORS.items() if estimator.in_unit])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_results_follow_the_unit(name, unit):
    factors = {column: unit ** (1 + column.endswith("_variance")) for column in ESTIMATORS[name].in_unit}
    factors |= {"x": 1 / unit, "x_se": 1 / unit, "labour_force": unit}

    def rescale(table):
        return table.assign(
            **{column: table[column] * factors[column] for column in factors if column in table}
        )

    assert_same(name, on_all_tables(name, rescale), usual(name) * unit)


def as_categorical(table):
    """With the categories in another order, and one that is never used."""
    kinds = {
        column: pd.CategoricalDtype(["unused", *table[column].dropna().unique()[::-1]])
        for column in table.select_dtypes(exclude="number")
    }
    return table.astype(kinds)


def from_masked_arrays(table):
    """With a wild number under each blank."""
    numbers = table.select_dtypes("number")
    masked = {
        column: np.ma.array(values.fillna(-999), mask=values.isna()) for column, values in numbers.items()
    }
    return table.assign(**masked)


def as_objects_and_dictionaries(table):
    """Numbers as Python objects, and labels in Arrow's own categorical type, as Parquet files bring them."""
    arrow = pa.Table.from_pandas(as_categorical(table)).to_pandas(
        types_mapper=pd.ArrowDtype, ignore_metadata=True
    )
    return arrow.assign(**table.select_dtypes("number").astype(object).reset_index(drop=True))


TYPES = {
    "categorical and masked": lambda table: from_masked_arrays(as_categorical(table)),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "object and dictionary": as_objects_and_dictionaries,
}


@each("types")
@pytest.mark.parametrize("kind", TYPES)
def test_column_types_do_not_matter(name, kind):
    assert_same(name, on_all_tables(name, TYPES[kind]), usual(name))


@each("zero weights", "weight")
def test_records_with_no_weight_change_nothing(name):
    def add_ghosts(data):
        ghosts = with_weights(data.iloc[::9], 0.0)
        shifted = {column: ghosts[column] + 10_000 for column in ("id", "person") if column in data}
        wild = {column: ghosts[column] * 50 for column in ESTIMATORS[name].in_unit if column in data}
        return pd.concat([data, ghosts.assign(**shifted, **wild)], ignore_index=True)

    outcome = on_data(name, add_ghosts)
    if outcome.table is None:
        assert outcome.names("weight") and outcome.names("row"), outcome.words
    else:
        assert_same(name, Outcome(outcome.table.reindex(usual(name).index), ""), usual(name))


@each("weights of one", "weight")
def test_weights_of_one_act_as_any_equal_weights(name):
    ones, equal = (
        on_data(name, lambda data, size=size: with_weights(data, size / data["weight"])) for size in (1, 25)
    )
    if ones.table is None:
        assert ones.names("weight"), ones.words
    else:
        assert_same(name, ones, equal.table)


@each("single cluster", "cluster")
@pytest.mark.parametrize("where", ["one region", "everywhere"])
def test_a_single_cluster_gives_no_false_precision(name, where):
    def merge(data):
        inside = (
            data["region"] == FIRST_REGION
            if where == "one region" and "region" in data
            else data["weight"] > 0
        )
        merged = data.assign(
            **{
                key: data[key].mask(inside, data[key].iloc[0])
                for key in ("cluster", "stratum")
                if key in data
            }
        )
        replicates = [column for column in REPLICATES if column in data]
        first = data[replicates].iloc[0] / data["weight"].iloc[0]
        return merged.assign(
            **{key: data[key].mask(inside, data["weight"] * first[key]) for key in replicates}
        )

    outcome = on_data(name, merge)
    if outcome.table is None:
        assert outcome.names("cluster"), outcome.words
    else:
        assert_no_false_precision(name, outcome)
        assert outcome.table.notna().sum(axis=None).sum() == usual(name).notna().sum().sum() or outcome.names(
            "cluster"
        )


@each("empty domain", "region")
def test_an_empty_domain_is_blank_predicted_or_named(name):
    reads = ESTIMATORS[name].reads

    def empty(data):
        inside = data["region"] == FIRST_REGION
        if "estimate" in reads:
            return data.assign(**{key: data[key].mask(inside) for key in ("estimate", "se") if key in data})
        return data[~inside] if "population" in ESTIMATORS[name].tables else with_weights(data, ~inside)

    outcome = on_data(name, empty)
    if outcome.table is None:
        assert outcome.names(FIRST_REGION), outcome.words
    else:
        assert_no_false_precision(name, outcome)
        others = [key for key in usual(name).dropna().index if FIRST_REGION not in key.split()]
        assert outcome.table.loc[others].notna().all(axis=None)


@each("zero variance", "se")
def test_a_standard_error_of_rounding_size_is_one_of_zero(name):
    zero, rounding = (
        on_data(name, lambda data, se=se: data.assign(se=data["se"].mask(data.index == 1, se)))
        for se in (0, 2e-15)
    )
    if zero.table is None:
        assert zero.names("row 1") and rounding.words == zero.words, (zero.words, rounding.words)
    else:
        assert_same(name, rounding, zero.table)
        assert_no_false_precision(name, zero)


@each("zero variance", "y", "region")
def test_equal_values_give_no_standard_error_of_rounding_size(name):
    outcome = on_data(name, lambda data: data.assign(y=data["y"].mask(data["region"] == FIRST_REGION, 18.1)))
    if outcome.table is None:
        assert outcome.names(FIRST_REGION), outcome.words
    else:
        assert outcome.table.notna().sum().equals(usual(name).notna().sum())
        se = outcome.table.get("se", pd.Series([1.0]))
        assert not ((se > 0) & (se < 1e-6)).any()


@pytest.mark.parametrize(
    ("name", "column"),
    [(name, column) for name, estimator in ESTIMATORS.items() for column in estimator.reads],
)
def test_an_infinite_value_is_refused_by_row_and_column(name, column):
    data = ESTIMATORS[name].tables["data"]
    usable = data[column].notna() & (data["responded"] == 1 if "responded" in data else True)
    row = data.index[usable][2]
    outcome = on_data(
        name, lambda data: data.assign(**{column: data[column].mask(data.index == row, np.inf)})
    )
    assert outcome.table is None and outcome.names(f"row {row}") and outcome.names(column), outcome.words
