"""Fingerprints, which tell whether stored results, weights or a checkpoint are of this very scenario.

A fingerprint is made of named parts, so that a message can say what differs. A key at its default is no part, so a new
key changes nothing. A corrected default or simulation is a new entry of `CORRECTIONS`, which changes them all.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from qahc_env.errors import listed

Parts = dict[str, str]

# By the release that made them, oldest first: what changed every task's numbers, and any setting that undoes it.
CORRECTIONS = {
    "0.2.0": 'chlorine moves by plug flow (chlorine.transport = "upwind" undoes that), idling pumps draw power, '
    "and stored water has another value (CHANGELOG.md has the rest)",
}

_LONGEST_VALUE = 40  # a longer one stands as its digest
_DIGEST_MARK = "#"


def as_parts(keys: Mapping[str, Any]) -> Parts:
    """The values by "key" or "table.key"."""
    parts = {}
    for name, value in keys.items():
        inner = {f"{name}.{key}": own for key, own in value.items()} if isinstance(value, dict) else {name: value}
        for key, own in inner.items():
            text = json.dumps(own, sort_keys=True)
            parts[key] = text if len(text) <= _LONGEST_VALUE else hashed(text)
    return parts


def fingerprint_of(parts: Parts) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def corrections_since(stored: Parts) -> str | None:
    """The corrections that were made after something was stored, in words. What qahc 0.1 stored has no parts."""
    releases = [*CORRECTIONS]
    if stored and stored.get("corrections") not in releases:
        return "a later qahc has corrected the tasks"
    since = releases[releases.index(stored["corrections"]) + 1 :] if stored else releases
    return "; ".join(f"since qahc {release}, {CORRECTIONS[release]}" for release in since) or None


def difference(stored: Parts, now: Parts) -> str | None:
    """What has changed since something was stored, in words."""
    if corrections := corrections_since(stored):
        return corrections
    changes = []
    for name in {**now, **stored}:
        before, after = (parts.get(name, "at its default") for parts in (stored, now))
        if before != after:
            is_readable = not before.startswith(_DIGEST_MARK) and not after.startswith(_DIGEST_MARK)
            changes.append(f"{name} (was {before}, now {after})" if is_readable else name)
    return f"it differs in {listed(changes)}" if changes else None


def hashed(text: str) -> str:
    return _DIGEST_MARK + hashlib.sha256(text.encode()).hexdigest()[:16]
