import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog, minimize

from lfs_ssm.editing import reconcile, violations
from lfs_ssm.messages import ConvergenceError, InputError, collect_notices

BUSINESS = ["profit = turnover - costs", "turnover = main + other", "costs = wages + rest"]
COLUMNS = ["profit", "staff", "main", "other", "turnover", "wages", "rest", "costs"]
TABLE_2_1 = {  # Pannekoek and Zhang
    "ls": [[282, 20, 960, -10, 950, 484, 184, 668], [260, 25, 960, -10, 950, 550, 140, 690]],
    "wls": [[291, 20, 922, 28, 950, 470, 188, 658], [249, 25, 922, 28, 950, 550, 151, 701]],
    "kl": [[291, 20, 922, 28, 950, 470, 188, 658], [249, 25, 922, 28, 950, 550, 151, 701]],
    "ratio": [[304, 18, 922, 28, 950, 461, 184, 646], [239, 25, 921, 29, 950, 550, 161, 711]],
}


def business():
    records = pd.DataFrame([{"turnover": 950}, {"turnover": 950, "staff": 25, "wages": 550}], columns=COLUMNS)
    return records, pd.DataFrame([[330, 20, 1000, 30, 1030, 500, 200, 700]] * 2, columns=COLUMNS)


@pytest.mark.parametrize("distance", TABLE_2_1)
def test_reproduces_table_2_1(distance):
    records, donors = business()
    result = reconcile(records, BUSINESS, donors=donors, distance=distance)
    np.testing.assert_allclose(result, TABLE_2_1[distance], atol=1)
    assert not violations(result, BUSINESS).any(axis=None)


def test_a_negative_result_is_noticed_and_a_rule_prevents_it():
    records, donors = business()
    with collect_notices() as notices:
        reconcile(records, BUSINESS, donors=donors, distance="ls")
    assert any('"other >= 0"' in notice for notice in notices)
    result = reconcile(records, [*BUSINESS, "other >= 0"], donors=donors, distance="ls")
    assert result["other"].tolist() == [0, 0]
    np.testing.assert_allclose(result["main"], 950)


@pytest.mark.parametrize("distance", ["wls", "kl"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_one_sum_is_prorated(distance, unit):
    frame = unit * pd.DataFrame({"total": [10, 5000, 0, 3], "a": [1, 1, 1, 0], "b": [3, 3, 3, 8.0]})
    result = reconcile(frame, rules=["total = a + b"], fixed=["total"], distance=distance)
    expected = frame[["a", "b"]].mul(frame.total / (frame.a + frame.b), axis=0)
    np.testing.assert_allclose(result[["a", "b"]] / unit, expected / unit, atol=1e-7)


def objective(distance, start):
    if distance == "kl":
        return lambda x: np.sum(x * (np.log(x / start) - 1))
    return lambda x: np.sum((x - start) ** 2 / (start if distance == "wls" else 1))


@pytest.mark.parametrize("distance", ["ls", "wls", "kl"])
def test_random_systems_agree_with_general_solvers(distance):
    generator, outcomes = np.random.default_rng(1), []
    for _ in range(40):
        matrix = generator.integers(-2, 3, (6, 5)) + np.eye(6, 5) * 0.5 + np.eye(6, 5, -5) * 0.5
        bound = matrix @ generator.uniform(1, 5, 5) + generator.normal(0, 2.5, 6)
        start = generator.uniform(1, 5, 5)
        rules = [
            " + ".join(f"{value} * x{j}" for j, value in enumerate(row))
            + (" = " if k < 2 else " <= ")
            + str(limit)
            for k, (row, limit) in enumerate(zip(matrix, bound, strict=True))
        ]
        frame = pd.DataFrame([start], columns=[f"x{j}" for j in range(5)])
        limits = (1e-12 if distance == "kl" else None, None)
        feasible = linprog(np.zeros(5), matrix[2:], bound[2:], matrix[:2], bound[:2], bounds=limits)
        outcomes.append(feasible.success)
        if not feasible.success:
            with pytest.raises(InputError):
                reconcile(frame, rules, distance=distance)
            continue
        constraints = [
            {"type": "eq", "fun": lambda x, a=matrix, b=bound: b[:2] - a[:2] @ x},
            {"type": "ineq", "fun": lambda x, a=matrix, b=bound: b[2:] - a[2:] @ x},
        ]
        best = minimize(
            objective(distance, start),
            feasible.x + 0.1,
            constraints=constraints,
            bounds=[limits] * 5,
            tol=1e-12,
        )
        result = reconcile(frame, [*rules, rules[0]], distance=distance)
        np.testing.assert_allclose(result.iloc[0], best.x, atol=2e-4, rtol=1e-5)
    assert 5 < sum(outcomes) < 40


def test_values_of_very_different_sizes():
    frame = pd.DataFrame({"total": [2e9], "a": [1e9], "b": [1e-3]})
    result = reconcile(frame, ["total = a + b", "a <= 1.5e9"], fixed="total")
    np.testing.assert_allclose(result.iloc[0], [2e9, 1.5e9, 0.5e9], rtol=1e-9)


def test_consistent_records_other_columns_and_the_input_are_untouched():
    frame = pd.DataFrame({"id": ["01", "02"], "t": [0.3, 9], "a": [0.1, 8], "b": [0.2, 2]}, index=[7, 7])
    before = frame.copy()
    result = reconcile(frame, ["t = a + b", "a <= 7"], fixed=["t"])
    pd.testing.assert_frame_equal(frame, before)
    assert result.iloc[0].tolist() == before.iloc[0].tolist()
    assert result.iloc[1].tolist() == ["02", 9, 7, pytest.approx(2)]


def test_single_values_can_be_fixed_and_columns_trusted():
    frame = pd.DataFrame({"a": [1.0, 1], "b": [1.0, 1]})
    fixed = pd.DataFrame({"a": [True, False]})
    result = reconcile(frame, "a + b = 6", fixed=fixed, distance="ls", reliability={"a": 3})
    np.testing.assert_allclose(result, [[1, 5], [2, 4]])


def test_contradictory_rules_are_named_and_no_others():
    frame = pd.DataFrame({"t": [3.0], "a": [1.0], "b": [2.0], "c": [1.0]})
    with pytest.raises(InputError, match="contradictory") as error:
        reconcile(frame, ["c >= 0", "t = a + b", "a >= 5", "a <= 99", "b >= 0", "t <= 4"])
    assert '"t = a + b" and "a >= 5" and "b >= 0" and "t <= 4".' in str(error.value)
    assert "c >= 0" not in str(error.value)


def test_a_record_without_solution_is_named_or_kept():
    frame = pd.DataFrame({"t": [4.0, 10], "a": [1.0, 0], "b": [1.0, 0]}, index=["p", "q"])
    with pytest.raises(InputError, match=r'Row q: .*"t = a \+ b".*t held at 10.*keeps zeros'):
        reconcile(frame, ["t = a + b", "a >= 0"], fixed="t")
    with collect_notices() as notices:
        result = reconcile(frame, "t = a + b", fixed="t", keep_unsolvable=True)
    np.testing.assert_allclose(result, [[4, 2, 2], [10, 0, 0]])
    assert "Row q" in notices[0]


def test_blanks_skip_their_rules_with_a_notice():
    frame = pd.DataFrame({"t": [5.0], "a": [9.0], "b": [np.nan]})
    with collect_notices() as notices:
        result = reconcile(frame, ["t = a + b", "a <= 7"], fixed="t")
    np.testing.assert_allclose(result.iloc[0], [5, 7, np.nan])
    assert "b is blank in 1" in notices[0]


@pytest.mark.parametrize(
    "rule",
    ["__import__('os').getcwd() = a", "a * b = 1", "a / b <= 2", "a +", "a", "1 = 1", "a = b; b", "a ** 2",
     "a = 1 / 0", "a = 1e999", "(" * 500 + "a", "if a > 1 then b = 0", "a = c", "", None],
)  # fmt: skip
def test_bad_rules_are_refused(rule):
    with pytest.raises(InputError):
        reconcile(pd.DataFrame({"a": [1.0], "b": [2.0]}), [rule])


def test_grammar():
    frame = pd.DataFrame({"hours worked": [50.0, -3], "class": [1.0, 1]})
    result = reconcile(frame, ["0 <= 2 * (`hours worked` - -class) / 4 <= 10"], fixed="class", distance="ls")
    np.testing.assert_allclose(result["hours worked"], [19, -1])


def test_whole_numbers_still_add_up():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.integers(1, 30, (200, 4)), columns=list("tabc"))
    exact = reconcile(frame, "t = a + b + c", fixed="t")
    result = reconcile(frame, "t = a + b + c", fixed="t", integers=list("abc"))
    assert (result.dtypes == frame.dtypes).all()
    assert (result.t == result.a + result.b + result.c).all()
    assert (result - exact).abs().max(axis=None) <= 1


def test_a_dead_end_in_rounding_is_solved_exactly():
    frame = pd.DataFrame({"a": [2.2], "b": [1.3]})
    rules = ["3 * a + 5 * b = 14", "a >= 0", "b >= 0"]
    assert reconcile(frame, rules, integers=["a", "b"]).iloc[0].tolist() == [3, 1]
    with pytest.raises(InputError, match="no whole numbers"):
        reconcile(frame, "2 * a + 2 * b = 7", integers=["a", "b"])


def test_categories_come_from_donors_before_hours_are_adjusted():
    frame = pd.DataFrame(
        {
            "status": ["employed", "inactive", "???", "inactive", "inactive"],
            "job": [2, 0, 2, 2, 0],
            "hours": [40.0, 0, 0, 0, 12],
        }
    )
    rules = [
        "status in {'employed', 'inactive'}",
        "if status = 'inactive' then job in {0}",
        "if status = 'employed' then job != 0",
        "if status = 'employed' then hours >= 1",
        "if status not in {'employed'} then hours = 0",
    ]
    result = reconcile(frame, rules, fixed="job", distance="ls")
    assert result.status.tolist() == ["employed", "inactive", "employed", "employed", "inactive"]
    assert result.hours.tolist() == [40, 0, 1, 1, 0]
    with pytest.raises(InputError, match="Row 2: it breaks"):
        reconcile(frame, rules, fixed="status", distance="ls")


def test_totals_with_entropy_give_raking():
    table = np.random.default_rng(0).uniform(1, 9, (6, 3))
    rows, columns = np.arange(10.0, 16), np.array([40.0, 25, 10])
    frame = pd.DataFrame(table, columns=list("abc")).assign(t=rows)
    totals = dict(zip("abc", columns, strict=True))
    result = reconcile(frame, "t = a + b + c", fixed="t", distance="kl", totals=totals)
    for _ in range(200):
        table = table * (rows / table.sum(axis=1))[:, None]
        table = table * columns / table.sum(axis=0)
    np.testing.assert_allclose(result[list("abc")], table, rtol=1e-7)
    with pytest.raises(ConvergenceError, match="totals of a"):
        reconcile(frame, "t = a + b + c", fixed="t", distance="kl", totals={**totals, "a": 50})


@pytest.mark.parametrize("distance", ["ls", "wls", "kl"])
def test_weighted_domain_totals_agree_with_one_big_program(distance):
    generator = np.random.default_rng(3)
    frame = pd.DataFrame(generator.uniform(2, 8, (8, 2)), columns=["a", "b"])
    frame = frame.assign(t=10.0, w=generator.uniform(1, 3, 8), region=list("NNNNSSSS"))
    goal = frame.groupby("region").w.sum() * [6.7, 3]
    options = {"fixed": "t", "distance": distance, "weight": "w"}
    result = reconcile(frame, ["t = a + b", "a <= 7"], totals=goal.to_frame("a"), **options)
    start, w = frame[["a", "b"]].to_numpy(), frame.w.to_numpy()
    best = minimize(
        lambda a: sum(w[i] * objective(distance, start[i])(np.array([a[i], 10 - a[i]])) for i in range(8)),
        np.full(8, 5.0),
        bounds=[(1e-9 if distance == "kl" else None, 7)] * 8,
        constraints={"type": "eq", "fun": lambda a: (w * a).reshape(2, 4).sum(axis=1) - goal.to_numpy()},
        tol=1e-13,
    )
    np.testing.assert_allclose(result.a, best.x, atol=1e-4)
    with pytest.raises(ConvergenceError, match="a in N"):
        reconcile(frame, ["t = a + b", "a <= 7"], totals=(goal * 1.2).to_frame("a"), **options)


@pytest.mark.parametrize("distance", ["ls", "wls", "kl"])
def test_wild_records_with_redundant_rules_pass_the_check_afterwards(distance):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.lognormal(3, 3, (300, 5)), columns=list("tuabc"))
    frame.loc[:30, "t"] = 0.0
    rules = ["t = a + b + c", "u = a + b", "t = u + c", "0 <= a <= 0.6 * t", "0 <= c <= 2 * b"]
    result = reconcile(frame, rules, fixed="t", distance=distance)
    assert not violations(result, rules).any(axis=None)
    assert (result.loc[:30] == 0).all(axis=None)


@pytest.mark.parametrize("kind", ["int8", "uint8", "Int8"])
def test_whole_numbers_outgrow_a_small_integer_type(kind):
    frame = pd.DataFrame({"total": [900], "a": [6], "b": [4]}).astype({"a": kind, "b": kind})
    result = reconcile(frame, "total = a + b", fixed="total", integers=["a", "b"])
    assert result.iloc[0].tolist() == [900, 540, 360]


def test_a_tiny_part_of_a_huge_total_is_prorated():
    frame = pd.DataFrame({"total": [1e12], "a": [0.001], "b": [1e11]})
    assert reconcile(frame, "total = a + b", fixed="total")["a"][0] == pytest.approx(0.01)


def test_arguments_of_another_type_are_explained():
    frame = pd.DataFrame({"a": [9.0]})
    assert reconcile(frame, "a <= 7.5", fixed=None)["a"][0] == 7.5
    for records, rules, message in [
        (frame.iloc[0], "a <= 7.5", "a Series"),
        (frame, None, "not text"),
        (frame.rename(columns={"a": 2024}), "`2024` <= 7.5", "rename"),
    ]:
        with pytest.raises(InputError, match=message):
            reconcile(records, rules)


def test_empty_text_is_blank():
    frame = pd.DataFrame({"status": ["employed", "", " ", "inactive"], "hours": 30.0})
    rules = ["if status != 'employed' then hours = 0", "status in {'employed', 'inactive'}"]
    assert reconcile(frame, rules).equals(frame.assign(hours=[30.0, 30, 30, 0]))


def test_totals_from_groupby_match_labels_of_any_type():
    frame = pd.DataFrame({"region": [1, 1, 2], "pay": [10.0, 30, 50]})
    totals = frame.assign(region=["1", "1", "2"], pay=[20.0, 60, 55]).groupby("region")["pay"].sum()
    assert reconcile(frame, [], totals=totals)["pay"].tolist() == pytest.approx([20, 60, 55])
    with pytest.raises(InputError, match="no record is in 01"):
        reconcile(frame, [], totals=totals.rename({"1": "01"}))
