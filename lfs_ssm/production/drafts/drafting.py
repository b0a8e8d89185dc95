"""From data to a vintage that is ready to store. Nothing here touches the folder, so it can run anywhere."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm import __version__
from lfs_ssm.analysis import misfits
from lfs_ssm.messages import InputError, notify
from lfs_ssm.production.drafts.compositing import Basis, basis_of_fit, basis_of_update, check_model
from lfs_ssm.production.drafts.flags import events_found, shortened, surprises
from lfs_ssm.production.drafts.incoming import Delivery, no_delivery, receive
from lfs_ssm.production.drafts.publication import FIGURES, KEYS, carry_over, publishable, tabulate_revisions
from lfs_ssm.production.model_files.reading import Reading
from lfs_ssm.production.model_files.settings import COUNTS, FORCE, Settings
from lfs_ssm.production.sources import Progress
from lfs_ssm.production.vintages import encoding
from lfs_ssm.production.vintages.fitted import FittedSeries, model_for
from lfs_ssm.production.vintages.store import Header
from lfs_ssm.production.vintages.vintage import CHAIN, STATE, Vintage, table_name
from lfs_ssm.stored.manifest import Digests
from lfs_ssm.stored.migrations import current_format
from lfs_ssm.structural import Model
from lfs_ssm.survey import Survey
from lfs_ssm.survey.jumps import far_from_forecast
from lfs_ssm.survey.problems import listing

_COMPARED = ("published", "smoothed", "filtered")
# In standard errors: far below any digit that is published, and far above rounding between machines.
_SAME_FIGURE = 1e-4


@dataclass(frozen=True)
class Permissions:
    """What an update may do."""

    refit: bool = False
    revise: bool = False
    allow_missing: bool = False
    allow_jump: bool = False


def fingerprints(model: Model, surveys: Mapping[str, Survey], settings: Settings) -> Digests:
    data = {
        name: [survey.table, encoding.survey_facts(survey).model_dump(exclude_defaults=True) | {"source": ""}]
        for name, survey in surveys.items()
    }
    return Digests(
        model=_model_digest(model, settings),
        data=encoding.digest(data),
        settings=encoding.digest(settings.for_later_files().to_dict()),
    )


def _model_digest(model: Model, settings: Settings) -> str:
    return encoding.digest([model_for(series, model).to_dict() for series in settings.series])


@dataclass(frozen=True)
class Estimation:
    """A new fit, with the model as its user `stated` it."""

    stated: Model
    basis: Basis
    fitted: FittedSeries

    @classmethod
    def of(
        cls, model: Model, reading: Reading, settings: Settings, progress: Progress = None
    ) -> "Estimation":
        check_model(settings, model)
        basis = basis_of_fit(settings, reading, progress)
        return cls(model, basis, FittedSeries.estimate(basis.model(model), basis.sources.modelled, progress))


def draft_fit(
    estimation: Estimation, settings: Settings, *, number: int, previous: Vintage | None
) -> Vintage:
    """A fit starts the published table afresh, whatever the policy."""
    fitted, basis = estimation.fitted, estimation.basis
    flags = [
        _about(name, flag)
        for name, fit in fitted.fits.items()
        for flag in shortened(events_found(fit, fit.survey.periods[-1:]))
    ]
    if previous is not None and previous.settings.publication.open_periods is not None:
        flags.append(
            f"A new fit replaces all published figures, also those closed in vintage {previous.number}."
        )
    tables = {
        series: {
            "published": table,
            "smoothed": fitted.smoothed[series],
            "filtered": fitted.filtered[series],
        }
        for series, table in _rounded(fitted, settings).items()
    }
    header = _header(number, previous, "fit", fitted)
    digests = fingerprints(estimation.stated, basis.sources.surveys, settings)
    return _complete(header, fitted, basis, settings, tables, previous, flags, digests, estimated_in=number)


def draft_update(
    previous: Vintage,
    reading: Reading | None,
    *,
    number: int,
    permissions: Permissions,
    settings: Settings,
    model: Model | None = None,
    progress: Progress = None,
) -> Vintage | None:
    """The vintage after `previous`, or None if it would be the same."""
    deliveries = _receive(previous, reading.surveys if reading else None, permissions, settings)
    merged = {name: delivery.survey for name, delivery in deliveries.items()}
    if model is not None and _model_digest(model, settings) == previous.digests.model:
        model = None
    estimated_in = previous.summary["estimated_in_vintage"]
    same = model is None and settings.for_later_files().to_dict() == previous.settings.to_dict()
    same &= all(delivery.is_empty for delivery in deliveries.values())
    same &= not permissions.refit or (estimated_in == previous.number and _is_of_this_version(previous))
    # Corrected identifiers can change modified regression and leave the panel estimates as they were.
    may_relink = permissions.revise and CHAIN in previous.record.inputs
    if same and not may_relink:
        return None

    if model is not None:
        check_model(settings, model)
    revised = any(len(delivery.changes) for delivery in deliveries.values())
    may = {"revise": permissions.revise, "refit": permissions.refit}
    basis = basis_of_update(settings, merged, reading, previous, progress, revised=revised, **may)
    if may_relink:
        if same and basis.sources.chain == previous.record.inputs[CHAIN]:
            return None
        revised |= same
    modelled = basis.sources.modelled
    if permissions.refit:
        fitted = FittedSeries.estimate(basis.model(model or previous.fitted.model), modelled, progress)
        estimated_in = number
    else:
        fitted = _hold(previous, modelled, model and basis.model(model, held=previous.fitted.model))
    new_periods = next(iter(deliveries.values())).new_periods
    flags = [_about(name, flag) for name, delivery in deliveries.items() for flag in delivery.flags]
    if len(new_periods):
        flags += _far_from_forecasts(fitted, previous, allowed=permissions.allow_jump)
    flags += [_about(name, flag) for name, fit in fitted.fits.items() for flag in surprises(fit, new_periods)]

    flags += _closed_to_revision(deliveries, settings, fitted.survey, new_periods)
    published = _published(previous, fitted, settings, new_periods)
    tables = {}
    for series in fitted.smoothed:
        if permissions.refit or revised:
            filtered = fitted.filtered[series]
        else:
            stored = previous.read(table_name(series, "filtered"))
            filtered = None if model is not None else _continued(stored, fitted, series)
            if filtered is None:
                filtered, flag = _keep_real_time(
                    stored, fitted.filtered[series], previous, model is not None, permissions.revise
                )
                flags += flag
        tables[series] = {
            "published": published[series],
            "smoothed": fitted.smoothed[series],
            "filtered": filtered,
        }
        if series in deliveries and len(deliveries[series].changes):
            tables[series]["data_revisions"] = deliveries[series].changes
    action = "refit" if permissions.refit else "revise" if revised else "update"
    header = _header(number, previous, action, fitted)
    digests = fingerprints(fitted.model, merged, settings)
    stated = previous.digests.model if model is None else _model_digest(model, settings)
    digests = digests.model_copy(update={"model": stated})
    return _complete(
        header, fitted, basis, settings, tables, previous, flags, digests, estimated_in=estimated_in
    )


def _is_of_this_version(vintage: Vintage) -> bool:
    """Otherwise a refit of the very same data may find another model."""
    formats = {state["format"] for state in json.loads(vintage.record.inputs[STATE]).values()}
    return vintage.record.header.package_version == __version__ and formats == {current_format("fit")}


def _receive(
    previous: Vintage, surveys: Mapping[str, Survey] | None, permissions: Permissions, settings: Settings
) -> dict[str, Delivery]:
    deliveries = {}
    resampled = bool(settings.microdata and settings.microdata.bootstrap)
    for name, stored in previous.surveys.items():
        try:
            deliveries[name] = (
                receive(stored, surveys[name], **vars(permissions), resampled=resampled)
                if surveys
                else no_delivery(stored)
            )
        except InputError as error:
            error.args = (_about(name, str(error)),)
            raise
    return deliveries


def _far_from_forecasts(fitted: FittedSeries, previous: Vintage, *, allowed: bool) -> list[str]:
    last = next(iter(previous.surveys.values())).periods[-1]
    found = [
        (name, fault)
        for name, fit in fitted.fits.items()
        for fault in far_from_forecast(fit.innovations, last)
    ]
    if found and not allowed:
        remedy = "Check its unit and column, or add --allow-jump if it is real."
        raise InputError(
            "\n".join(_about(name, f"{fitted.survey.source}: {fault}. {remedy}") for name, fault in found)
        )
    return [_about(name, f"This was accepted as real: {fault}.") for name, fault in found]


def _about(series: str, sentence: str) -> str:
    return f"{series.capitalize()}: {sentence}" if series else sentence


def _header(number: int, previous: Vintage | None, action: str, fitted: FittedSeries) -> Header:
    survey = fitted.survey
    return Header(
        number, previous.number if previous else None, action, str(survey.periods[-1]), survey.source
    )


def _hold(previous: Vintage, surveys: Mapping[str, Survey], model: Model | None) -> FittedSeries:
    if model is None:
        # This spares filtering the old data. After a failure, the long way tells whose fault it is.
        with suppress(KeyError, TypeError, ValueError):
            return FittedSeries.restore(json.loads(previous.record.inputs[STATE]), surveys)
    stored = previous.fitted
    try:
        return stored.hold(surveys, model)
    except InputError as error:
        if model is not None:
            raise InputError(f"{error} To estimate a changed model in this update, add --refit.") from None
        if any(
            getattr(part, "data", None)
            for part in (*stored.model.components, stored.model.benchmark, stored.model.errors)
        ):
            raise InputError(
                f"{error} Newer auxiliary tables come with the model file: --model FILE."
            ) from None
        raise


def _rounded(fitted: FittedSeries, settings: Settings) -> dict[str, pd.DataFrame]:
    tables = {
        series: publishable(
            table, *settings.rounding(series), parts=fitted.parts if series in fitted.fits else {}
        )
        for series, table in fitted.smoothed.items()
    }
    if settings.labour_force and (decimals := settings.publication.decimals) is not None:
        tables[FORCE][FIGURES] = sum(tables[count][FIGURES] for count in COUNTS)
        tables[FORCE][FIGURES] = tables[FORCE][FIGURES].round(max(decimals, 0))
    return tables


def _published(
    previous: Vintage, fitted: FittedSeries, settings: Settings, new_periods: pd.PeriodIndex
) -> dict[str, pd.DataFrame]:
    """New periods are released one by one, so a figure closes at the same value however they arrive."""
    policy = settings.publication
    if policy.open_periods is None:
        return _rounded(fitted, settings)
    tables = {series: previous.read(table_name(series, "published")) for series in fitted.smoothed}
    last = fitted.survey.periods[-1]
    for period in new_periods if len(new_periods) else [last + 1]:
        fresh = _rounded(fitted.until(period) if period < last else fitted, settings)
        before = period - policy.open_periods
        tables = {series: carry_over(tables[series], fresh[series], before=before) for series in tables}
    return tables


def _closed_to_revision(
    deliveries: Mapping[str, Delivery], settings: Settings, survey: Survey, new_periods: pd.PeriodIndex
) -> list[str]:
    if (open_periods := settings.publication.open_periods) is None:
        return []
    first_open = survey.periods[-1] + 1 - len(new_periods) - open_periods
    revised = {period for delivery in deliveries.values() for period in delivery.changes["period"].unique()}
    if closed := sorted(period for period in revised if period < first_open):
        return [
            f"The revision policy has closed {listing(closed, 4)}, so the published figures there do not take "
            "in the revised data. smoothed.csv does."
        ]
    return []


def _continued(stored: pd.DataFrame, fitted: FittedSeries, series: str) -> pd.DataFrame | None:
    """The stored real-time rows and the new ones, if the last stored period, which rests on all before it, recurs."""
    last = stored["period"].max()
    latest = fitted.latest_filtered(int((fitted.survey.periods >= last).sum()))[series]
    if list(latest) != list(stored) or _first_moved(stored[stored["period"] == last], latest) is not None:
        return None
    return carry_over(stored, latest, before=last + 1)


def _keep_real_time(
    stored: pd.DataFrame, filtered: pd.DataFrame, previous: Vintage, model_changed: bool, revise: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Past real-time rows stay as stored to the last digit, even on another machine or in a later version."""
    moved = _first_moved(stored, filtered)
    if moved is not None and model_changed:
        if not revise:
            raise InputError(
                f"The model file changes past real-time figures, from {moved}. Add --revise if that is meant."
            )
        return filtered, [f"The model file revised the real-time figures from {moved}."]
    kept = carry_over(stored, filtered, before=stored["period"].max() + 1)
    if moved is None:
        return kept, []
    return kept, [
        f"lfs-ssm {__version__} does not reproduce the real-time figures of vintage {previous.number} "
        f"(made by {previous.record.header.package_version}) from {moved}. The stored ones are kept."
    ]


def _first_moved(stored: pd.DataFrame, filtered: pd.DataFrame) -> pd.Period | None:
    old = stored.set_index(KEYS)
    new = filtered.set_index(KEYS).reindex(old.index)
    slack = _SAME_FIGURE * old["se"].median()
    columns = ["estimate", "se", "trend", "adjusted"]
    same = np.isclose(old[columns], new[columns], rtol=1e-9, atol=slack, equal_nan=True).all(axis=1)
    return None if same.all() else stored["period"][~same].min()


def _complete(
    header: Header,
    fitted: FittedSeries,
    basis: Basis,
    settings: Settings,
    figures: Mapping[str, dict[str, pd.DataFrame]],
    previous: Vintage | None,
    flags: Sequence[str],
    digests: Digests,
    *,
    estimated_in: int,
) -> Vintage:
    """Add the revisions, the forecast, the model's own tables and the summary."""
    tables = dict(basis.tables)
    grave = [_about(name, sign) for name, fit in fitted.fits.items() for sign in misfits(fit).messages]
    for series, own in figures.items():
        if previous is not None and table_name(series, "published") in previous.names:
            before = {name: previous.read(table_name(series, name)) for name in _COMPARED}
            own = own | {"revisions": tabulate_revisions(before, own)}
        own = own | fitted.details(series)
        tables |= {table_name(series, name): table for name, table in own.items()}
    if steps := _forecast_steps(settings, previous, fitted.survey):
        try:
            tables |= forecasts(fitted, steps)
        except InputError as error:
            notify(f"No forecast was made: {error}")
    summary: dict[str, Any] = {
        **fitted.summary(),
        "vintage": header.number,
        "action": header.action,
        "estimated_in_vintage": estimated_in,
        "source": header.source,
        "simulated": settings.simulated,
        "package_version": header.package_version,
        "flags": list(dict.fromkeys([*grave, *basis.flags, *flags])),
    }
    if settings.composite is not None:
        summary["composite"] = {"method": settings.composite.method, "use": settings.composite.use}
    return Vintage.assemble(header, fitted, basis.sources, settings, tables, summary, digests)


def forecasts(fitted: FittedSeries, steps: int) -> dict[str, pd.DataFrame]:
    return {table_name(series, "forecast"): table for series, table in fitted.forecast(steps).items()}


def _forecast_steps(settings: Settings, previous: Vintage | None, survey: Survey) -> int:
    """As the model file says, or as far ahead as the folder's forecast went, or a year."""
    if settings.publication.forecast_steps is not None:
        return settings.publication.forecast_steps
    forecast = previous.forecast() if previous else None
    if forecast is not None and forecast["period"].dtype == survey.periods.dtype:
        return forecast["period"].nunique()
    return survey.periods_per_year
