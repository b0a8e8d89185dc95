"""Every guess that the reader makes can be overridden here."""

import codecs
import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from lfs_ssm.messages import InputError
from lfs_ssm.survey.limits import MAX_WINDOW

_SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "bar": "|", "space": " "}
_DECIMAL_NAMES = {"comma": ",", "point": ".", "dot": "."}


class ReadOptions(BaseModel):
    """How to read a file. Whatever is left unset is detected."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    encoding: str | None = Field(None, description="the text's encoding, such as cp1250")
    separator: str | None = Field(None, description="comma, semicolon, tab, bar, space or any one character")
    decimal: Literal[".", ","] | None = Field(None, description="the decimal mark: point or comma")
    missing: tuple[str, ...] = Field((), description="further marks for a missing number, such as -99")
    member: str | None = Field(None, description="the file to read in a zip archive")
    sheet: str | int | None = Field(None, description="a workbook's sheet, by name or counted from 1")
    table: int | None = Field(None, ge=1, description="which of several tables on a sheet, counted from 1")
    header_row: int | None = Field(None, ge=1, description="the row that holds the column names")
    fill_down: bool | None = Field(None, description="true if a blank period, region or panel means as above")
    day_first: bool | None = Field(None, description="true if 01/02/2024 is in February")
    frequency: Literal["monthly", "quarterly", "annual"] | None = Field(
        None, description="monthly, quarterly or annual"
    )
    window: int | None = Field(
        None, ge=1, le=MAX_WINDOW, description=f"the periods that each estimate averages, 1 to {MAX_WINDOW}"
    )
    columns: dict[str, str] = Field({}, description="the file's name for a column: estimate=unemployed")
    wide: Literal["panel", "region"] | None = Field(None, description="what a wide table has a column for")
    select: tuple[str, ...] = Field((), description="rows or series to keep: COLUMN=VALUE or COLUMN!=VALUE")
    panels: Literal["interview", "label", "entry"] | None = Field(
        None, description="what the panel column holds: interview, label or entry"
    )
    first_interview: dict[str, str] = Field(
        {}, description="with panels=label, a period in which each label was at its first interview"
    )
    similar_names: Literal["merge", "keep"] | None = Field(
        None, description="merge or keep regions that differ only in case or spacing"
    )
    aggregate: str | None = Field(None, description="the region that is the aggregate of the others, or none")
    merge: dict[str, tuple[str, ...]] = Field({}, description="the regions to fit as one: merge.NAME=A+B")
    borders: Literal["keep"] | None = Field(
        None, description="keep, if regions that end and begin are different places"
    )
    confidence: float | None = Field(
        None, ge=50, lt=100, description="the level of limits or margins of error, such as 90"
    )
    cv_unit: Literal["percent", "fraction"] | None = Field(None, description="percent or fraction")
    seasonally_adjusted: bool | None = Field(None, description="overrides what the file says of adjustment")

    @classmethod
    def build(cls, values: Mapping[str, Any], *, source: str = "reading options") -> "ReadOptions":
        """Like the constructor, but a bad key or value raises `InputError`."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            faults = [cls._explain(fault) for fault in error.errors()]
            raise InputError(f"{source}: {' '.join(dict.fromkeys(faults))}") from None

    @classmethod
    def _explain(cls, fault: Any) -> str:
        key = str(fault["loc"][0])
        if key in cls.model_fields:
            return f"{key} cannot be {fault['input']!r}; it is {cls.model_fields[key].description}."
        if close := get_close_matches(key, list(cls.model_fields), n=1):
            return f"there is no option {key!r}. Did you mean {close[0]!r}?"
        return f"there is no option {key!r}. The options are {', '.join(cls.model_fields)}."

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                "".encode(codecs.lookup(name).name)
            except LookupError:
                raise ValueError("unknown encoding") from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is not None:
            value = _SEPARATOR_NAMES.get(value.lower(), value)
            if len(value) != 1 or not value.isascii() or value in '"\r\n\0':
                raise ValueError("a separator is one character, or comma, semicolon, tab, bar or space")
        return value

    @field_validator("decimal", mode="before")
    @classmethod
    def _decimal_by_name(cls, value: Any) -> Any:
        return _DECIMAL_NAMES.get(value.lower(), value) if isinstance(value, str) else value

    @field_validator("confidence", mode="before")
    @classmethod
    def _level_in_percent(cls, value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        level = float(str(value).rstrip("% "))
        return 100 * level if level < 1 else level

    @field_validator("merge", mode="before")
    @classmethod
    def _parts_by_plus(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {
            name: [part.strip() for part in re.split(r"\+(?!\+|$)", parts)]
            if isinstance(parts, str)
            else parts
            for name, parts in value.items()
        }

    @field_validator("missing", "select", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        values = value if isinstance(value, list | tuple) else [value]
        return [str(item) if isinstance(item, int | float) else item for item in values]
