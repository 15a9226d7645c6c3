"""Put wrappers round an environment, and name them."""

import functools
import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym

from qahc_env.errors import InputError

Wrap = Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]]

_LONGEST_ARGUMENT = 40  # characters


def wrapped(env: gym.Env[Any, Any], wrappers: Sequence[Wrap]) -> tuple[gym.Env[Any, Any], list[str]]:
    """The outermost environment, and the names of the layers that were added, the innermost first."""
    names: list[str] = []
    for wrap in wrappers:
        outer = layer = wrap(env)
        added: list[str] = []
        while isinstance(layer, gym.Wrapper) and layer is not env:
            added.insert(0, _name_of(wrap, layer))
            layer = layer.env
        if layer is not env:
            raise InputError(f"wrap(env) must return env inside Gymnasium wrappers, not {outer!r:.80}")
        names += added
        env = outer
    return env, list(dict.fromkeys(names))


def _name_of(wrap: Wrap, layer: gym.Env[Any, Any]) -> str:
    """The layer's class, and the function that made it where that says more."""
    arguments = ""
    if isinstance(wrap, functools.partial):
        keywords = (f"{key}={_text(value)}" for key, value in sorted(wrap.keywords.items()))
        arguments = f"({', '.join([*map(_text, wrap.args), *keywords])})"
        wrap = wrap.func
    maker, kind = getattr(wrap, "__name__", "<lambda>"), type(layer).__name__
    return f"{kind}{arguments}" if maker in (kind, "<lambda>") else f"{maker}{arguments} ({kind})"


def _text(value: object) -> str:
    """A long value stands as its start and a digest."""
    text = re.sub(r" at 0x\w+", "", repr(value))
    if len(text) <= _LONGEST_ARGUMENT:
        return text
    return f"{text[: _LONGEST_ARGUMENT - 9]}...{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:6]}"
