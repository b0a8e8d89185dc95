"""The migrations of the manifest and of the composite's state."""

from typing import Any

Plain = dict[str, Any]


def bootstrap_keeps_its_keys(manifest: Plain) -> Plain:
    """Format 1 took identifiers as typed, and a bootstrap's draws follow their order."""
    settings = manifest["settings"]
    if not settings.get("microdata", {}).get("bootstrap"):
        return manifest
    return manifest | {
        "settings": settings | {"microdata": settings["microdata"] | {"identifiers": "as typed"}}
    }


def chain_keeps_its_keys(header: Plain) -> Plain:
    """Format 1 hashed identifiers as typed."""
    settings = header["settings"]
    return header | {"settings": settings | {"design": settings["design"] | {"identifiers": "as typed"}}}
