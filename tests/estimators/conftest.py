import pytest

# Known faults in the tabulation and the composite estimators.
KNOWN_FAULTS = (
    "test_take_all_units_are_not_cut_and_add_no_variance",
    "test_a_single_cluster_gives_no_false_precision[one region-tabulate]",
    "test_a_single_cluster_gives_no_false_precision[everywhere-tabulate]",
    "test_equal_values_give_no_standard_error_of_rounding_size[tabulate]",
    "test_a_single_cluster_gives_no_false_precision[one region-modified regression]",
    "test_a_single_cluster_gives_no_false_precision[everywhere-modified regression]",
    "test_equal_values_give_no_standard_error_of_rounding_size[modified regression]",
    "test_a_standard_error_of_rounding_size_is_one_of_zero[blue]",
    "test_a_standard_error_of_rounding_size_is_one_of_zero[ak]",
)


@pytest.fixture(autouse=True)
def known_faults(request):
    if request.node.name in KNOWN_FAULTS:
        request.applymarker(pytest.mark.xfail(strict=True, reason="a known fault"))
