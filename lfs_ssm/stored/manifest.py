"""What a vintage needs to read its own tables again, as `manifest.json` holds it."""

from typing import Any, Literal

from lfs_ssm.stored.schema import Schema

ColumnType = Literal["month", "quarter", "year", "number", "integer", "boolean", "text"]


class SurveyFacts(Schema):
    """What a survey's rows do not say."""

    rotation: list[int] | None
    """The periods from the first interview to each."""
    kind: str
    seasonally_adjusted: bool
    unit: str | None
    source: str
    annotations: dict[str, Any] = {}
    """As `Survey.annotations` gives them: the window, flagged breaks and the file's own aggregates."""


class Digests(Schema):
    """SHA-256 fingerprints, by which a repeated run is recognised."""

    model: str
    data: str
    settings: str


class Manifest(Schema):
    format: int = 1
    settings: dict[str, Any]
    """With the keys of a model file, but for `data` and [model]."""
    surveys: dict[str, SurveyFacts]
    """By series. The only one has an empty name."""
    columns: dict[str, dict[str, ColumnType]]
    """By table and column."""
    digests: Digests
