import numpy as np
import pandas as pd
import pytest

from lfs_ssm.production import fit_release, open_vintage, update_release
from lfs_ssm.production.drafts.publication import round_keeping_sums

REGIONS = list("abcdefg")
NESTED = {"Total": REGIONS, "North": list("abcd"), "Coast": list("ab"), "South": list("ef")}


def grid_of(parts, seed=0):
    grid = pd.DataFrame(np.random.default_rng(seed).normal(0, 30, (300, 7)), columns=REGIONS)
    grid.loc[:20, "b"] = np.nan
    return grid.assign(**{name: grid[regions].sum(axis=1) for name, regions in parts.items()})


def test_rounded_sums_add_up_and_nothing_moves_by_a_whole_unit():
    grid = grid_of(NESTED)
    rounded = round_keeping_sums(grid, NESTED)
    assert (grid[REGIONS].round().sum(axis=1) != grid["Total"].round()).any()
    for name, regions in NESTED.items():
        assert (rounded[regions].sum(axis=1) == rounded[name]).all()
    assert (rounded - grid).abs().max().max() < 1
    assert rounded["Total"].equals(grid["Total"].round()) and rounded.isna().equals(grid.isna())


def test_groups_that_cut_across_each_other_add_up_too():
    parts = NESTED | {"Cities": list("aeg")}
    rounded = round_keeping_sums(grid_of(parts), parts)
    for name, regions in parts.items():
        assert (rounded[regions].sum(axis=1) == rounded[name]).all()


def test_published_totals_add_up(simulate, save, tmp_path):
    counts = simulate(kind="total", level=60.0)
    counts[["estimate", "se"]] *= 1000
    save(counts, "counts.csv")
    model = save('data = "counts.csv"\nrotation = 3\nkind = "total"\n[publication]\ndecimals = -2', "m.toml")
    vintage = fit_release(model, tmp_path / "out", report=False).vintage
    for column in ("estimate", "adjusted", "trend"):
        wide = vintage.table.pivot(index="period", columns="region", values=column)
        assert (wide % 100 == 0).all().all()
        assert wide.drop(columns="Total").sum(axis=1).equals(wide["Total"].rename(None))
        assert (vintage.table[column] - vintage.read("smoothed")[column]).abs().max() < 100


@pytest.mark.parametrize(("policy", "revised"), [('"frozen"', 0), ("2", 2), ('"all"', 24)])
def test_the_policy_decides_which_published_periods_move(folder, save, quarter, policy, revised):
    model = save(f"[publication]\nrevisions = {policy}", "policy.toml")
    before = open_vintage(folder).table.set_index(["period", "region"])["estimate"]
    after = update_release(folder, quarter(1), model_file=model, report=False).vintage
    moved = (after.table.set_index(["period", "region"])["estimate"] - before).dropna()
    moved = moved[moved.abs() > 1e-10]
    assert list(moved.index.unique("period")) == list(before.index.unique("period"))[24 - revised :]
    listed = after.read("revisions").query("table == 'published' and column == 'estimate'")
    np.testing.assert_allclose(listed.set_index(["period", "region"])["revision"][moved.index], moved)
    assert len(listed) == len(moved)


def test_a_frozen_table_survives_revised_data_and_a_refit(folder, save, quarter):
    frozen = save('[publication]\nrevisions = "frozen"\ndecimals = 1', "policy.toml")
    first = update_release(folder, quarter(1), model_file=frozen, report=False).vintage
    corrected = quarter(1).assign(estimate=lambda table: table["estimate"] + 1)
    second = update_release(folder, corrected, revise=True, refit=True, report=False).vintage
    pd.testing.assert_frame_equal(second.table, first.table)
    assert (second.read("smoothed")["estimate"] - first.read("smoothed")["estimate"]).iloc[-1] > 0.5
