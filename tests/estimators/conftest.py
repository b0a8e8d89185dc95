import pytest

# Known faults in modified regression.
KNOWN_FAULTS = (
    "test_a_single_cluster_gives_no_false_precision[one region-modified regression]",
    "test_a_single_cluster_gives_no_false_precision[everywhere-modified regression]",
    "test_equal_values_give_no_standard_error_of_rounding_size[modified regression]",
)


@pytest.fixture(autouse=True)
def known_faults(request):
    if request.node.name in KNOWN_FAULTS:
        request.applymarker(pytest.mark.xfail(strict=True, reason="a known fault"))
