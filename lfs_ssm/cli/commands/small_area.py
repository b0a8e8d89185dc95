"""`small-area`: estimates for areas too small for a time series of their own."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfs_ssm.cli.reading import ReadOption, SelectOption, SheetOption, read_options
from lfs_ssm.messages import InputError, collect_notices, notify

if TYPE_CHECKING:
    import pandas as pd

    from lfs_ssm.small_area.shared.formula import Formula

_AREA, _TIME, _COUNTS = "Area-level models", "Rao-Yu", "Poisson and logistic"
_DESIGN, _BENCHMARK = "Design-based methods", "Benchmarking"
_TABLES = ("areas.csv", "area_coefficients.csv", "area_comparison.csv", "area_weights.csv")
_METHODS = (
    "One row an area: reml, ml, moments, amrl, ampl, amrl-yl, ampl-yl, pretest, pretest-aml, reml-aml, "
    "measurement-error, sources. Areas by periods: rao-yu, rao-yu-ml. Records: unit, unit-ml, unit-amrl, "
    "eblup-b, obp, direct, synthetic, sample-size-dependent, calibration, local-calibration. "
    "Either: poisson, logistic."
)


def register(app: typer.Typer) -> None:
    app.command("small-area", rich_help_panel="Estimators")(small_area)


def _option(text: str, panel: str | None = None, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


def small_area(
    data: Annotated[
        Path, typer.Argument(help="A row for each region (blank estimate: no sample), or records.")
    ],
    formula: Annotated[str, _option('Such as "estimate ~ x1 + log(x2) + C(kind)".')],
    out: Annotated[Path, _option("The folder for areas.csv and the report.")],
    method: Annotated[str, typer.Option(help=_METHODS)] = "reml",
    population: Annotated[Path | None, _option("Every area's size N and covariates, or a census.")] = None,
    chunk_rows: Annotated[
        int | None, _option("Stream a census (plain CSV or Parquet) in such chunks.")
    ] = None,
    choose: Annotated[str | None, _option("Choose among the formula's terms by aic or bic.")] = None,
    compare: Annotated[list[str] | None, _option("Another method to compare with. Repeatable.")] = None,
    replicates: Annotated[
        int | None, _option("Bootstrap samples for obp, poisson and logistic (200).")
    ] = None,
    seed: Annotated[int | None, _option("The bootstrap's seed (0).")] = None,
    no_report: Annotated[bool, _option("Write the tables only.", None, "--no-report")] = False,
    smooth: Annotated[
        str | None, _option("Smooth se on n: hby, rb, design-effect or average.", _AREA)
    ] = None,
    scale: Annotated[str | None, _option("linear, log or arcsine.", _AREA)] = None,
    percent: Annotated[bool, _option("The estimates are percentages.", _AREA, "--percent")] = False,
    mse: Annotated[str | None, _option("standard, zero or pretest.", _AREA)] = None,
    test_level: Annotated[float | None, _option("The preliminary test's level (0.2).", _AREA)] = None,
    neighbours: Annotated[
        Path | None, _option("from, to and perhaps weight, for spatial effects.", _AREA)
    ] = None,
    covariate_se: Annotated[
        list[str] | None,
        _option("A covariate's standard errors. Repeatable.", _AREA, metavar="COVARIATE=COLUMN"),
    ] = None,
    error_correlation: Annotated[
        str | None, _option("Of survey errors: R to the power of the lag, or R1,R2,... by lag.", _TIME)
    ] = None,
    rho_range: Annotated[
        tuple[float, float] | None, _option("Limits on the AR(1) coefficient.", _TIME)
    ] = None,
    exposure: Annotated[str | None, _option("The column that counts are proportional to.", _COUNTS)] = None,
    trials: Annotated[str | None, _option("The column of trials, if not one a row.", _COUNTS)] = None,
    dispersion: Annotated[str | None, _option("A number, or estimate.", _COUNTS)] = None,
    fit: Annotated[
        str | None, _option("pql, laplace, quadrature, or fixed for no area effects.", _COUNTS)
    ] = None,
    weight: Annotated[
        str | None, _option("The column of survey weights; also for logistic.", _DESIGN)
    ] = None,
    cluster: Annotated[str | None, _option("The column of primary sampling units.", _DESIGN)] = None,
    known_sizes: Annotated[bool, _option("Horvitz-Thompson, not Hajek.", _DESIGN, "--known-sizes")] = False,
    delta: Annotated[float | None, _option("The sample-size-dependent threshold (1).", _DESIGN)] = None,
    distance: Annotated[str | None, _option("linear, raking, logit or truncated.", _DESIGN)] = None,
    bounds: Annotated[tuple[float, float] | None, _option("Limits on calibration factors.", _DESIGN)] = None,
    benchmark: Annotated[
        str | None, _option("A table of totals, a folder made by fit, a number, or direct.", _BENCHMARK)
    ] = None,
    benchmark_method: Annotated[
        str | None, _option("ratio (the default), additive or mse.", _BENCHMARK)
    ] = None,
    within: Annotated[str | None, _option("The column that names each area's region.", _BENCHMARK)] = None,
    sizes: Annotated[
        str | None, _option("The column that weights areas (labour_force, N).", _BENCHMARK)
    ] = None,
    sums: Annotated[bool, _option("The estimates add up to the total.", _BENCHMARK, "--sums")] = False,
    period: Annotated[str | None, _option("The totals' period (the last).", _BENCHMARK)] = None,
    independent: Annotated[
        bool, _option("The totals are not from this survey.", _BENCHMARK, "--independent")
    ] = False,
    read: ReadOption = None,
    sheet: SheetOption = None,
    select: SelectOption = None,
) -> None:
    """Estimate local areas with small samples, or none, and benchmark them to regional totals."""
    from lfs_ssm import small_area as areas
    from lfs_ssm.io import read_table
    from lfs_ssm.small_area.shared.formula import Formula

    parsed, method = Formula.parse(formula), method.lower()
    tuning = _given(
        method=benchmark_method,
        within=within,
        weight=sizes,
        sums=sums,
        period=period,
        independent=independent,
    )
    if tuning and benchmark is None:
        raise InputError("The benchmarking options need --benchmark. Give it, or drop them.")
    if chunk_rows is not None and (population is None or chunk_rows < 1 or choose or compare):
        raise InputError(
            "--chunk-rows is a positive number, needs --population, and excludes --choose and --compare."
        )
    options = _given(
        smooth=smooth, scale=scale, percent=percent, mse=mse, test_level=test_level, rho_range=rho_range
    )
    options |= _given(
        exposure=exposure, trials=trials, fit=fit, replicates=replicates, seed=seed, weight=weight
    )
    options |= _given(cluster=cluster, known_sizes=known_sizes, delta=delta, distance=distance, bounds=bounds)
    options |= _typed_options(covariate_se, error_correlation, dispersion)
    _check_target(out, [data, population, neighbours, Path(benchmark) if benchmark else None])

    with collect_notices() as notices:
        labels = [name for name in (within, cluster) if name]
        table = _read(data, parsed, labels, [parsed.response, "se"], read_options(read, sheet, select))
        if population is not None and chunk_rows:
            options["population"] = _chunks(population, chunk_rows, _categories(parsed, labels))
        elif population is not None:
            options["population"] = _read(population, parsed, labels, [], None)
        if neighbours is not None:
            pairs = read_table(neighbours, text=["from", "to"], numbers=["weight"], optional=["weight"])
            options["neighbours"] = _named(pairs, neighbours)
        totals = None if benchmark in (None, "direct") else _totals(str(benchmark), within)
        if choose is not None:
            formula = areas.select_covariates(
                table, formula, method=method, criterion=choose, **options
            ).formula
            notify(f"The formula chosen by {choose} is {formula}.")
        result = areas.estimate_areas(table, formula, method=method, **options)
        results = {method: result}
        for other in map(str.lower, compare or ()):
            with collect_notices(quiet=True) as remarks:
                results[other] = areas.estimate_areas(table, formula, method=other, **options)
            for remark in [remark for remark in remarks if remark not in notices]:
                notify(f"Compared method {other}: {remark}")
        if benchmark is not None:
            result = results[f"{method}, benchmarked"] = areas.benchmark(result, totals, **tuning)
    comparison = areas.compare_methods(results) if compare else None
    written = _write_tables(result, comparison, out)
    # A release keeps its own report when the areas are written beside it.
    page = out / ("area_report.html" if (out / "smoothed.csv").exists() else "report.html")
    if not no_report:
        from lfs_ssm.report.small_area import write_area_report

        simulated = "simulated" in data.name.lower()
        written.append(
            write_area_report(result, page, comparison=comparison, notices=notices, simulated=simulated)
        )
    elif page.exists():
        notify(f"{page} is from an earlier run. Run without --no-report to renew it.")
    typer.echo(f"{result!r}\nWrote {', '.join(path.name for path in written)} in {out}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None and value is not False}


def _typed_options(
    covariate_se: list[str] | None, correlation: str | None, dispersion: str | None
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for item in covariate_se or ():
        name, _, column = item.partition("=")
        if not name or not column:
            raise InputError(f"--covariate-se {item!r} is not COVARIATE=COLUMN. Write it like x1=x1_se.")
        options.setdefault("covariate_se", {})[name] = column
    if correlation is not None:
        values = [_number(part) for part in correlation.split(",")]
        if None in values or (len(values) > 1 and "." not in correlation):
            raise InputError(
                f"--error-correlation {correlation!r} is not like 0.5 or 0.5,0.3. Use decimal points."
            )
        options["error_correlation"] = values[0] if len(values) == 1 else values
    if dispersion is not None:
        options["dispersion"] = _number(dispersion) or dispersion
    return options


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _check_target(out: Path, inputs: list[Path | None]) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder to --out.")
    for source in inputs:
        if source is not None and source.resolve() in [(out / name).resolve() for name in _TABLES]:
            raise InputError(f"The results would overwrite {source}. Give another folder to --out.")


def _named(frame: "pd.DataFrame", path: Path) -> "pd.DataFrame":
    frame.attrs["source"] = path.name
    return frame


def _categories(formula: "Formula", labels: Sequence[str]) -> list[str]:
    return ["region", *labels, *(name for name, category in formula.variables if category)]


def _read(
    path: Path, formula: "Formula", labels: list[str], numbers: list[str], options: Any
) -> "pd.DataFrame":
    from lfs_ssm.io import read_table
    from lfs_ssm.small_area.shared.formula import mostly_numbers, quoted

    text = _categories(formula, labels)
    optional = [name for name in (*text, *numbers) if name not in ("region", formula.response)]
    frame = read_table(path, text=text, numbers=numbers, optional=optional, options=options)
    # A covariate may be words or numbers. Where it is nearly numbers, the reader says what is wrong with it.
    doubtful = [name for name in formula.columns if name in frame and name not in text]
    doubtful = [name for name in doubtful if frame[name].dtype.kind == "O" and mostly_numbers(frame[name])]
    for name in doubtful:
        if (padded := frame[name].astype(str).str.fullmatch(r"0\d+", na=False)).any():
            notify(
                f"{path.name}: {name!r} is used as a number, though {frame[name][padded].iloc[0]} looks like "
                f"a code. For a category, write C({quoted(name)})."
            )
    if doubtful:
        frame = read_table(path, text=text, numbers=[*numbers, *doubtful], optional=optional, options=options)
    absent = {name.casefold(): name for name in formula.columns if name not in frame and len(name) > 1}
    recased = {column: absent[column.casefold()] for column in frame if str(column).casefold() in absent}
    return _named(frame.rename(columns=recased), path)


def _chunks(path: Path, rows: int, text: list[str]) -> Iterator["pd.DataFrame"]:
    """The general reader holds a whole file, so a census is streamed by pandas or pyarrow."""
    import pandas as pd

    from lfs_ssm.io.formats.files import require

    try:
        if path.suffix.lower() == ".parquet":
            batches = (
                require("pyarrow.parquet", "parquet", f"Reading {path.name}")
                .ParquetFile(path)
                .iter_batches(rows)
            )
            frames, first = (batch.to_pandas() for batch in batches), 1
        else:
            kinds = dict.fromkeys(text, str)
            frames, first = (
                pd.read_csv(path, chunksize=rows, dtype=kinds, keep_default_na=False, na_values=[""]),
                2,
            )
        for frame in frames:
            if not isinstance(frame.index, pd.RangeIndex) and path.suffix.lower() != ".parquet":
                raise ValueError("a row has more cells than the header")
            yield _named(frame.set_axis(pd.RangeIndex(first, first + len(frame))), path)
            first += len(frame)
    except (ValueError, FileNotFoundError, IsADirectoryError) as error:
        raise InputError(
            f"{path.name} cannot be streamed ({error}). Give Parquet, or UTF-8 CSV with commas."
        ) from None


def _totals(source: str, within: str | None) -> Any:
    from lfs_ssm.io import read_table

    if (number := _number(source)) is not None and not Path(source).exists():
        return number
    path = Path(source, "smoothed.csv") if Path(source).is_dir() else Path(source)
    labels = list(dict.fromkeys(["region", "period", within or "region"]))
    table = read_table(path, text=labels, numbers=["estimate", "se"], optional=[*labels, "se"])
    return _named(table, path)


def _write_tables(result: Any, comparison: "pd.DataFrame | None", out: Path) -> list[Path]:
    import pandas as pd

    from lfs_ssm.io import write_csv

    parameters = {**result.parameters, **_given(loglik=result.loglik)}
    fitted = [
        *result.coefficients.to_dict("records"),
        *({"term": k, "estimate": v} for k, v in parameters.items()),
    ]
    weights = (
        None if result.weights is None else result.weights.reset_index(names="row", allow_duplicates=True)
    )
    written = []
    for name, frame in zip(
        _TABLES, (result.table, pd.DataFrame(fitted) if fitted else None, comparison, weights), strict=True
    ):
        if frame is None:
            (out / name).unlink(missing_ok=True)  # it would belong to an earlier run
        else:
            write_csv(frame, out / name)
            written.append(out / name)
    return written
