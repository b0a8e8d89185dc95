"""The composite estimate of a release, and what the model takes from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.production.drafts.publication import carry_over
from lfs_ssm.production.model_files.reading import Reading
from lfs_ssm.production.model_files.settings import MAIN, Settings
from lfs_ssm.production.model_files.tables import CompositeTable
from lfs_ssm.production.sources import Progress
from lfs_ssm.production.vintages.vintage import CHAIN, Sources, Vintage
from lfs_ssm.structural import Model
from lfs_ssm.survey import Survey

if TYPE_CHECKING:
    from lfs_ssm.composite.estimates import Composite
    from lfs_ssm.composite.regression import ModifiedRegression

# These say how files are read, and so may change while a chain goes on.
_READING_KEYS = {"layout", "other_names", "implied_decimals", "minimum_link_rate"}


@dataclass(frozen=True)
class Basis:
    """What a vintage has beside the model's own results."""

    sources: Sources
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    composite: "Composite | ModifiedRegression | None" = None
    use: str = "beside"

    def model(self, stated: Model, held: Model | None = None) -> Model:
        """`stated`, with the composite's error structure: that of the `held` model, or else as measured now."""
        if self.composite is None or self.use == "beside":
            return stated
        from lfs_ssm.analysis import comparison

        if self.use == "input":
            model = comparison.model_for_composite(self.composite, model=stated)
            return model if held is None else model.replace(errors=held.errors)
        composite: Any = self.composite
        if held is not None and held.benchmark is not None:
            composite = replace(
                composite, panel_weights=pd.DataFrame(held.benchmark.panel_weights).to_numpy()
            )
        return comparison.benchmark_to_composite(composite, model=stated)


def check_model(settings: Settings, stated: Model) -> None:
    """Raise if the composite would override something that the model states."""
    use = settings.composite.use if settings.composite else "beside"
    if use == "input" and stated.errors != "auto":
        raise InputError(
            'With use = "input", the errors are those of the composite. Remove errors from [model].'
        )
    if use == "benchmark" and stated.benchmark is None:
        raise InputError(
            '[composite] has use = "benchmark", but the benchmark is switched off. Keep one of them.'
        )
    if use != "beside" and stated.benchmark and stated.benchmark.panel_weights:
        raise InputError(f'With use = "{use}", the composite sets the benchmark. Remove panel_weights.')


def composite_tables(result: "Composite | ModifiedRegression") -> dict[str, pd.DataFrame]:
    several = result.table["region"].nunique() > 1
    return {"composite": result.table} | ({"composite_total": result.aggregate} if several else {})


def basis_of_fit(settings: Settings, reading: Reading, progress: Progress = None) -> Basis:
    return _basis(settings, reading.surveys, reading, None, progress, anew=True)


def basis_of_update(
    settings: Settings,
    surveys: Mapping[str, Survey],
    reading: Reading | None,
    previous: Vintage,
    progress: Progress,
    *,
    revised: bool,
    revise: bool,
    refit: bool,
) -> Basis:
    """`surveys` hold all the data so far. `revised` tells that past data changed, and `revise` that they may."""
    now = settings.composite
    stated = [table.model_dump() if table else {} for table in (previous.settings.composite, now)]
    if any(table.get("use", "beside") != "beside" for table in stated) and stated[0] != stated[1]:
        raise InputError(
            f"The model of vintage {previous.number} and this model file use the composite differently. An update "
            "cannot change that; run `lfs-ssm fit` into the same folder."
        )
    anew = False
    if now is not None and now.on_records:
        changed = _chain_settings(previous.settings) != _chain_settings(settings)
        whole = reading is not None and _observed(reading.surveys[MAIN]) >= _observed(surveys[MAIN])
        anew = revised or changed or (revise and whole)
        if anew and not whole:
            raise InputError(
                "Modified regression carries each period into the next, so after this change it needs the records "
                f"of every period from {surveys[MAIN].periods[0]}. Give them all, or withdraw the vintage to correct "
                "and update again."
            )
        if changed and CHAIN in previous.record.inputs and not revise:
            raise InputError(
                "The model file changes the past composite estimates. Add --revise if that is meant."
            )
    basis = _basis(settings, surveys, reading, previous, progress, anew=anew)
    if basis.use != "input" or refit or revised or anew:
        return basis
    # Estimated correlations move the composite's past a little, and the model's real-time figures must not move.
    stored, fresh = previous.modelled[MAIN], basis.sources.modelled[MAIN]
    with collect_notices(quiet=True):
        rows = carry_over(stored.table, fresh.table, before=stored.periods[-1] + 1)
        kept = Survey.from_table(rows, kind=fresh.kind, source=fresh.source, unit=fresh.unit)
    return replace(
        basis, sources=replace(basis.sources, modelled={MAIN: replace(kept, notices=fresh.notices)})
    )


def _chain_settings(settings: Settings) -> Any:
    if settings.composite is None or settings.microdata is None:
        return None
    return settings.composite.model_dump(), settings.microdata.model_dump(exclude=_READING_KEYS)


def _observed(survey: Survey) -> set[tuple[Any, ...]]:
    table = survey.table.dropna(subset="estimate")
    return set(table[table.columns.intersection(["period", "region"])].itertuples(index=False, name=None))


def _basis(
    settings: Settings,
    surveys: Mapping[str, Survey],
    reading: Reading | None,
    previous: Vintage | None,
    progress: Progress,
    *,
    anew: bool,
) -> Basis:
    tables, flags = _links(reading, previous)
    if (table := settings.composite) is None:
        return Basis(Sources(surveys, surveys), tables, flags)
    from lfs_ssm.composite import composite_estimates

    survey, chain = surveys[MAIN], None
    result: Composite | ModifiedRegression
    with collect_notices() as notices:
        if table.on_records:
            result = _chain(table, survey, reading, None if anew else previous, progress)
            chain = result.state.to_bytes()
            tables, flags = _links(reading, previous)
        else:
            result = composite_estimates(survey, method=table.method, **table.options)
    modelled = survey
    if table.use == "input":
        with collect_notices(quiet=True):
            modelled = replace(result.survey, source=survey.source, unit=survey.unit)
    modelled = replace(modelled, notices=tuple(dict.fromkeys([*survey.notices, *notices])))
    sources = Sources(surveys, {MAIN: modelled}, chain)
    return Basis(sources, tables | composite_tables(result), flags, result, table.use)


def _chain(
    table: CompositeTable,
    survey: Survey,
    reading: Reading | None,
    previous: Vintage | None,
    progress: Progress,
) -> "ModifiedRegression":
    from lfs_ssm.composite.chain import ChainState
    from lfs_ssm.composite.regression import chain_result

    state = None
    if previous is not None:
        state = ChainState.from_bytes(
            previous.record.inputs[CHAIN], f"The composite of vintage {previous.number}"
        )
        if state.last_period >= survey.periods[-1]:
            return chain_result(state)
    if reading is None or reading.records is None:
        raise InputError(
            "Modified regression needs the person records. Give their files or table, not a Survey."
        )
    changes = regression_changes(table.method, table.options)
    return reading.records.modified_regression(
        resume=state, only_new=True, changes=changes, progress=progress
    )


def regression_changes(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """What a method lays over [microdata.modified_regression]. The plain mr leaves that table's own."""
    if method == "mr" and "mr2_share" not in options:
        return options
    return {"method": "mixed" if method == "mr" else method, "mr2_share": None} | options


def _links(
    reading: Reading | None, previous: Vintage | None
) -> tuple[dict[str, pd.DataFrame], tuple[str, ...]]:
    """Each period's link rate, where it is known, and the doubts on those that are new."""
    stored = previous.read("links") if previous is not None and "links" in previous.names else None
    if reading is None or reading.records is None or reading.records.links.empty:
        return {} if stored is None else {"links": stored}, ()
    from lfs_ssm.production.microdata.links import doubts

    table = reading.records.links
    if stored is None:
        return {"links": table}, tuple(doubts(table))
    merged = pd.concat([stored, table]).drop_duplicates("period", keep="last")
    new = table[~table["period"].isin(stored["period"])]
    return {"links": merged.sort_values("period", ignore_index=True)}, tuple(doubts(new))
