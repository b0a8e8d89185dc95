"""Brings what an earlier release stored up to today's schemas, one format at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from lfs_ssm.messages import InputError
from lfs_ssm.stored import fit_steps
from lfs_ssm.stored.vintage_steps import bootstrap_keeps_its_keys, chain_keeps_its_keys

Plain = dict[str, Any]

MIGRATIONS: dict[str, tuple[Callable[[Plain], Plain], ...]] = {
    "fit": (fit_steps.record_choices,),
    "vintage": (bootstrap_keeps_its_keys,),
    "composite": (chain_keeps_its_keys,),
}
"""For each kind of document, the steps from format 1 to 2, from 2 to 3, and so on."""


def current_format(kind: str) -> int:
    return len(MIGRATIONS[kind]) + 1


def migrate(kind: str, stored: Mapping[str, Any]) -> Plain:
    """The document in today's format. One with no `format` is in the first."""
    document = dict(stored)
    written = document.get("format", 1)
    if written > current_format(kind):
        raise InputError(f"This {kind} was stored by a newer version of lfs-ssm. Upgrade to open it.")
    for number, step in enumerate(MIGRATIONS[kind][written - 1 :], start=written + 1):
        document = step(document) | {"format": number}
    return document
