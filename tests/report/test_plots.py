import io
from html import unescape

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from lfs_ssm import report
from lfs_ssm.messages import InputError

OF_ONE_REGION = [
    report.plot_estimates,
    report.plot_decomposition,
    report.plot_forecast,
    report.plot_turning_points,
    report.plot_residuals,
    report.plot_revisions,
]


def drawn_text(figure):
    """Mathtext would be split into glyphs here, or fail to parse."""
    stream = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(stream, format="svg")
    return "\n".join(unescape(part.split(">")[-1]) for part in stream.getvalue().split("</text>")[:-1])


@pytest.mark.parametrize("plot", OF_ONE_REGION)
def test_a_name_stays_text(awkward_fit, plot):
    assert "$a_1$: " in drawn_text(plot(awkward_fit, "$a_1$"))


@pytest.mark.parametrize("plot", [report.plot_regions, report.plot_biases])
def test_every_name_and_the_unit_stay_text(awkward_fit, plot):
    text = drawn_text(plot(awkward_fit, unit="US$ or C$"))
    assert all(name in text for name in (*awkward_fit.survey.regions, "US$ or C$"))


def test_the_callers_axes_get_the_fits_numbers(awkward_fit):
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert report.plot_estimates(awkward_fit, real_time=True, start="2020Q1", ax=ax) is figure
    rows = awkward_fit.filtered.query("region == 'Total' and period >= '2020Q1'")
    lines = {line.get_label(): np.asarray(line.get_ydata()) for line in ax.lines}
    assert lines["Model"] == pytest.approx(rows["estimate"].to_numpy())
    assert lines["Direct"] == pytest.approx(rows["direct"].to_numpy())
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((rows["estimate"] + 1.96 * rows["se"]).max(), abs=1e-3)


def test_the_decomposition_adds_up_and_its_end_is_drawn_apart(awkward_fit):
    top, middle, bottom = report.plot_decomposition(awkward_fit).axes
    lines = {line.get_label(): line for line in top.lines}
    settled, end = (np.asarray(lines[name].get_ydata()) for name in ("Trend-cycle", "Provisional"))
    assert len(end) == 1 + 2 and lines["Provisional"].is_dashed() and not lines["Trend-cycle"].is_dashed()
    irregular = [segment[1, 1] for segment in bottom.collections[0].get_segments()]
    total = np.r_[settled, end[1:]] + np.asarray(middle.lines[0].get_ydata()) + irregular
    assert total == pytest.approx(np.asarray(lines["Population value"].get_ydata()))


def test_the_fan_reaches_the_forecast_limits(awkward_fit):
    widest = report.plot_forecast(awkward_fit, steps=6).axes[0].collections[1].get_paths()[0].vertices[:, 1]
    future = awkward_fit.forecast(6).query("region == 'Total'")
    assert (widest.min(), widest.max()) == pytest.approx(
        (future["lower"].min(), future["upper"].max()), abs=1e-3
    )


def test_revisions_are_new_less_old(awkward_fit):
    previous = awkward_fit.apply(awkward_fit.survey.until("2023Q2"))
    bars = report.plot_revisions(awkward_fit, previous=previous, component="trend").axes[0].patches
    new, old = (
        fit.smoothed.query("region == 'Total'")["trend"].to_numpy() for fit in (awkward_fit, previous)
    )
    assert [bar.get_height() for bar in bars][:38] == pytest.approx(new[:38] - old)


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (report.plot_estimates, {"region": "Nowhere"}, "no region 'Nowhere'"),
        (report.plot_decomposition, {"start": "2030Q1"}, "before 2023Q4"),
        (report.plot_residuals, {"region": "Total"}, "no residuals"),
        (report.plot_biases, {"regions": "Total"}, "no rotation biases"),
        (report.plot_forecast, {"steps": 0}, "1 or more"),
    ],
)
def test_bad_options(awkward_fit, plot, options, message):
    with pytest.raises(InputError, match=message):
        plot(awkward_fit, **options)
