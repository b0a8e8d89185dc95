"""`tabulate`, `composite` and `compare`: from person records to panel, composite and model estimates."""

import io
import json
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfs_ssm.cli.progress import progress_bar
from lfs_ssm.cli.reading import ReadOption, SelectOption, SheetOption, read_options
from lfs_ssm.cli.release_options import DataOption
from lfs_ssm.messages import InputError, notify

if TYPE_CHECKING:
    import pandas as pd

    from lfs_ssm.production.microdata import Microdata
    from lfs_ssm.production.model_files.model_file import ModelFile

_ON_PANELS, _ON_RECORDS = ("blue", "ak", "k", "direct"), ("mr", "mr1", "mr2", "mrp")
_PANELS, _RECORDS = "On panel estimates", "On person records"
_STATE, _LINKS, _WEIGHTS = "composite_state.npz", "links.csv", "composite_weights"
_COMPOSITE_FILES = (
    *(f"composite{part}.csv" for part in ("", "_total", "_recursion", "_bias", "_smoothed", "_filtered")),
    "composite.json",
    _STATE,
)


def register(app: typer.Typer) -> None:
    for command in (composite, tabulate, compare):
        app.command(rich_help_panel="Estimators")(command)


def _option(text: str, panel: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


Source = Annotated[
    Path, typer.Argument(metavar="SOURCE", help="A data file, folder or pattern, or a TOML model file.")
]
Out = Annotated[Path, _option("The folder for the results.")]
Pattern = Annotated[str | None, _option("The rotation pattern, such as 6, 4-8-4 or canada.")]
Kind = Annotated[str | None, _option("rate (the default) for rates and means, or total for counts.", _PANELS)]
Rho = Annotated[
    str | None,
    _option(
        "A panel's error correlation: R to the power of the lag, or R1,R2,... Default: estimated.", _PANELS
    ),
]


def tabulate(
    source: Source,
    out: Out,
    data: DataOption = None,
    rotation: Pattern = None,
    measure: Annotated[
        str | None,
        _option(
            "unemployment_rate (the default), employment_rate, participation_rate, unemployed, employed, "
            "active; or the mean, total or ratio of --variable."
        ),
    ] = None,
    variable: Annotated[str | None, _option("The column to estimate a mean, total or ratio of.")] = None,
    denominator: Annotated[str | None, _option("The column under a ratio.")] = None,
    strata: Annotated[list[str] | None, _option("A column of strata. Repeatable.")] = None,
    cluster: Annotated[list[str] | None, _option("A column of primary sampling units. Repeatable.")] = None,
    bootstrap: Annotated[
        int | None, _option("Use this many bootstrap replicates, not linearisation.")
    ] = None,
    seed: Annotated[int | None, _option("The bootstrap's seed (0).")] = None,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
) -> None:
    """Turn person records into panel estimates for `fit`, with covariances between panels and over time."""
    names = ["panels.csv", "direct.csv", "covariance.csv", "correlation.csv"]
    described, path = _open(source, data, out, [*names, _LINKS], (read, sheet, select), rotation=rotation)
    changes = _given(measure=measure, variable=variable, denominator=denominator, strata=strata)
    records = _records(described, path, changes | _given(cluster=cluster, bootstrap=bootstrap, seed=seed))
    if seed is not None and records.spec.bootstrap is None:
        raise InputError("--seed belongs to the bootstrap. Add --bootstrap 200, or leave it out.")
    with progress_bar() as progress:
        result = records.tabulate(progress)
    tables = (result.table, result.direct, result.covariance, result.correlation)
    _show_latest(result.direct)
    _write(out, dict(zip(names, tables, strict=True)) | _link_rates(records))
    if result.kind == "total":
        notify('These are totals: give kind = "total" or --kind total when you use panels.csv.')


def composite(
    context: typer.Context,
    source: Source,
    out: Out,
    method: Annotated[
        str,
        typer.Option(
            help="On panel estimates: blue, ak, k or direct. On records: mr, mr1, mr2 or mrp. A model file may set it."
        ),
    ] = "blue",
    data: DataOption = None,
    rotation: Pattern = None,
    fit: Annotated[bool, _option("Also fit the structural model to the series.", None, "--fit")] = False,
    kind: Kind = None,
    rho: Rho = None,
    k: Annotated[float | None, _option("K; by default the best.", _PANELS, "--k")] = None,
    a: Annotated[float | None, _option("A; by default the best.", _PANELS, "--a")] = None,
    optimise: Annotated[str | None, _option("What K and A are best for: level or change.", _PANELS)] = None,
    window: Annotated[int | None, _option("Use only this many periods.", _PANELS)] = None,
    smooth_se: Annotated[
        bool, _option("Weight the BLUE by se pooled over a year.", _PANELS, "--smooth-se")
    ] = False,
    mr2_share: Annotated[float | None, _option("Mix MR1 with this share of MR2.", _RECORDS)] = None,
    greg_share: Annotated[
        float | None, _option("The share of ordinary weights, against drift.", _RECORDS)
    ] = None,
    bootstrap: Annotated[int | None, _option("The number of replicates (200).", _RECORDS)] = None,
    resume: Annotated[
        bool, _option("Add new periods to the chain stored in --out.", _RECORDS, "--resume")
    ] = False,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
) -> None:
    """Composite estimates: K, AK or the BLUE from panel estimates, or modified regression from records."""
    described, path = _open(
        source, data, out, (*_COMPOSITE_FILES, _LINKS), (read, sheet, select), rotation=rotation, kind=kind
    )
    stated = described.settings.composite
    if stated is not None and getattr(context.get_parameter_source("method"), "name", "") == "DEFAULT":
        method = stated.method
    method = method.lower()
    if method not in (*_ON_PANELS, *_ON_RECORDS):
        raise InputError(f"There is no method {method!r}. Use one of {', '.join(_ON_PANELS + _ON_RECORDS)}.")
    for_panels = _given(
        rho=_correlation(rho), k=k, a=a, optimise=optimise, window=window, smooth_se=smooth_se
    )
    shares = _given(mr2_share=mr2_share, greg_share=greg_share)
    unused = shares | _given(bootstrap=bootstrap, resume=resume)
    for name in unused if method in _ON_PANELS else for_panels | _given(kind=kind):
        raise InputError(f"--method {method} has no use for --{name.replace('_', '-')}. Leave it out.")
    options = (stated.options if stated and stated.method == method else {}) | for_panels | shares

    from lfs_ssm.analysis.comparison import fit_composite
    from lfs_ssm.production.drafts.compositing import composite_tables

    # The weights wait outside the folder, so that a run which fails changes nothing there.
    with tempfile.TemporaryDirectory() as waiting:
        result: Any
        if method in _ON_PANELS:
            result, files, facts = _on_panels(described, path, method, options)
        else:
            records = _records(described, path, _given(bootstrap=bootstrap))
            result, files, facts = _on_records(
                records, method, options, out / _STATE if resume else None, Path(waiting)
            )
        files |= {f"{name}.csv": table for name, table in composite_tables(result).items()}
        files["composite.json"] = json.dumps(
            facts | {"autocorrelation": result.autocorrelation}, indent=1
        ).encode()
        if fit:
            fitted = fit_composite(result, model=described.model)
            files |= {"composite_smoothed.csv": fitted.smoothed, "composite_filtered.csv": fitted.filtered}
        _show_latest(result.table, files.get("composite_total.csv"))
        _write(out, files)
    stale = [out / name for name in _COMPOSITE_FILES if name not in files and name != _STATE]
    if method in _ON_PANELS and (out / _STATE).exists():
        notify(f"{_STATE} and {_WEIGHTS} are from an earlier run of modified regression, and are kept.")
    elif not resume:
        stale += [
            old
            for old in out.glob(f"{_WEIGHTS}/[12]???*.csv")
            if f"{_WEIGHTS}/{old.name}" not in files and re.fullmatch(r"\d{4}(Q\d|-\d\d)?", old.stem)
        ]
    for old in stale:
        old.unlink(missing_ok=True)
    # Last, so that a run which stops early can be resumed again.
    if method in _ON_RECORDS:
        result.state.save(out / _STATE)


def _on_panels(
    described: "ModelFile", data: Any, method: str, options: dict[str, Any]
) -> tuple[Any, dict, dict]:
    """The result, the files that only this kind has, and the facts for composite.json."""
    from lfs_ssm.composite import composite_estimates
    from lfs_ssm.production.model_files.reading import read_data
    from lfs_ssm.production.model_files.settings import MAIN

    with progress_bar() as progress:
        survey = read_data(described.settings, data, progress=progress).surveys[MAIN]
    result = composite_estimates(survey, method=method, **options)
    files = {"composite_recursion.csv": result.recursion, "composite_bias.csv": result.panel_bias}
    facts = {"method": method, "k": result.k, "a": result.a, "correlation": result.correlation}
    if result.k is not None:
        typer.echo(f"K = {result.k:.3f}, A = {result.a:.3f}")
    return result, files, facts | {"panel_weights": result.panel_weights.tolist()}


def _on_records(
    records: "Microdata", method: str, options: dict[str, Any], state: Path | None, waiting: Path
) -> tuple[Any, dict, dict]:
    """As `_on_panels`. Each period's weights are written to `waiting` as they are made."""
    from lfs_ssm.io import write_csv
    from lfs_ssm.production.drafts.compositing import regression_changes

    files: dict[str, Any] = {}

    def keep(wave: Any, weights: Any) -> None:
        files[f"{_WEIGHTS}/{wave.period}.csv"] = path = waiting / f"{wave.period}.csv"
        write_csv(wave.design.data[["period", *records.spec.person]].assign(weight=weights), path)

    with progress_bar() as progress:
        result = records.modified_regression(
            resume=state, changes=regression_changes(method, options), on_weights=keep, progress=progress
        )
    return result, files | _link_rates(records), dict(result.state.settings["controls"])


def _link_rates(records: "Microdata") -> dict[str, Any]:
    return {_LINKS: records.links} if len(records.links) else {}


def compare(
    source: Source,
    out: Out,
    data: DataOption = None,
    rotation: Pattern = None,
    persons: Annotated[bool, _option("The data file holds person records.", None, "--persons")] = False,
    method: Annotated[
        list[str] | None,
        _option(
            "Compare the direct estimator with only this: ak, blue, mr, model, model-on-composite or "
            "model-benchmarked-to-blue. Repeatable."
        ),
    ] = None,
    region: Annotated[str | None, _option("The region to plot; by default the first.")] = None,
    kind: Kind = None,
    rho: Rho = None,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
) -> None:
    """Put direct, AK, BLUE, modified regression and the model side by side, for level and change."""
    names = ["comparison.csv", "comparison_series.csv", "comparison.png"]
    described, path = _open(source, data, out, names, (read, sheet, select), rotation=rotation, kind=kind)

    from lfs_ssm.analysis.comparison import choose_methods, compare_estimators
    from lfs_ssm.production.drafts.compositing import regression_changes
    from lfs_ssm.report.comparison import plot_comparison

    correlation: Any = _correlation(rho)
    regression = None
    if persons or described.settings.microdata:
        records = _records(described, path, {})
        with progress_bar() as progress:
            tabulation = records.tabulate(progress)
            survey = records.survey(tabulation)
            wanted = choose_methods(method or None, records=True, regions=len(survey.regions))
            if not records.spec.person and "mr" not in (method or ()):
                notify("The records have no `person` to link them by, so modified regression is left out.")
            elif {"mr", "model-on-composite"} & set(wanted):
                stated = described.settings.composite
                changes = (
                    regression_changes(stated.method, stated.options) if stated and stated.on_records else {}
                )
                regression = records.modified_regression(changes=changes, progress=progress)
        if correlation is None and survey.has_panels and (tabulation.correlation["lag"] > 0).any():
            correlation = tabulation.correlation
    else:
        survey = described.read_survey(path)
    if region not in (None, *survey.regions, *["Total"] * (len(survey.regions) > 1)):
        raise InputError(f"There is no region {region!r}. Choose from {', '.join(survey.regions[:20])}.")
    result = compare_estimators(
        survey, regression=regression, model=described.model, rho=correlation, methods=method or None
    )
    simulated = described.settings.simulated or "simulated" in survey.source.lower()
    title = described.settings.title or ""
    if simulated and "simulated" not in title.lower():
        title = f"{title} (simulated data)" if title else "Simulated data"
    picture = io.BytesIO()
    plot_comparison(result, region=region, title=title).savefig(picture, format="png", dpi=130)
    _say(repr(result))
    _write(out, dict(zip(names, (result.table, result.series, picture.getvalue()), strict=True)))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, []) and value is not False}


def _correlation(text: str | None) -> float | list[float] | None:
    if text is None:
        return None
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--rho {text} is not a number, or numbers between commas. Write, say, 0.6."
        ) from None
    return values if len(values) > 1 else values[0]


def _open(
    source: Path, data: list[Path] | None, out: Path, names: Any, reading: tuple[Any, ...], **changes: Any
) -> tuple["ModelFile", Any]:
    """The model file, or the defaults for a bare data file, with the command's options laid over it."""
    from dataclasses import replace

    from lfs_ssm.production.model_files.model_file import ModelFile, is_model_file, read_model_file
    from lfs_ssm.production.vintages.folder import protect_inputs

    if is_model_file(source):
        described = read_model_file(source)
    elif data is not None:
        raise InputError("--data goes with a model file. Give the data file alone.")
    else:
        described, data = ModelFile(), [source]
    if described.settings.labour_force:
        raise InputError(f"{source.name} has [labour_force], which gives two series. Use a file for one.")
    path = described.choose_data(data)
    if any(folder.is_file() for folder in (out, *out.parents)):
        raise InputError(f"--out {out} is a file, or inside one. Give a folder.")
    protect_inputs(out, names, [path, *described.files])
    settings = described.settings.changed(
        read=read_options(*reading, base=described.settings.read), **changes
    )
    return replace(described, settings=settings), path


def _records(described: "ModelFile", data: Any, changes: dict[str, Any]) -> "Microdata":
    from lfs_ssm.production.model_files.reading import open_records

    spec = described.settings.microdata
    values = spec.model_dump(exclude_unset=True) if spec else {}
    if "measure" in changes:
        values |= {"variable": None, "denominator": None}
    return open_records(described.settings.changed(microdata=values | changes), data)


def _say(text: str) -> None:
    import sys

    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(text.encode(encoding, "replace").decode(encoding))


def _show_latest(table: "pd.DataFrame", aggregate: "pd.DataFrame | None" = None) -> None:
    import pandas as pd

    rows = pd.concat([table, aggregate])[["period", "region", "estimate", "se", "change", "change_se"]]
    latest = rows[rows["period"] == rows["period"].max()]
    _say(latest.to_string(index=False, float_format="{:,.3f}".format, na_rep="", max_rows=60))


def _write(out: Path, files: dict[str, Any]) -> None:
    from lfs_ssm.io import write_csv
    from lfs_ssm.production.vintages.folder import write_file

    out.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if isinstance(content, bytes | Path):
            (out / name).parent.mkdir(exist_ok=True)
            write_file(out / name, content if isinstance(content, bytes) else content.read_bytes())
        else:
            write_csv(content, out / name)
    _say(f"Wrote {', '.join(sorted({name.split('/')[0] for name in files}))} in {out}")
