"""Put wrappers round an environment, and name them. A name is the same in every process, as results are kept by it."""

import functools
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_env.errors import InputError

Wrap = Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]]

_LONGEST_ARGUMENT = 40  # characters
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def wrapped(env: gym.Env[Any, Any], wrappers: Sequence[Wrap]) -> tuple[gym.Env[Any, Any], dict[int, str]]:
    """The outermost environment, and a name under the id of each layer that was added."""
    names: dict[int, str] = {}
    for wrap in wrappers:
        outer = layer = wrap(env)
        layers: list[Any] = []
        while isinstance(layer, gym.Wrapper) and layer is not env:
            layers.insert(0, layer)
            layer = layer.env
        if layer is not env:
            raise InputError(f"wrap(env) must return env inside Gymnasium wrappers, not {outer!r:.80}")
        names |= {id(layer): _name_of(wrap, layer) for layer in layers}
        env = outer
    return env, names


def _name_of(wrap: Wrap, layer: gym.Env[Any, Any]) -> str:
    """The layer's class, and the function that made it where that says more."""
    function, arguments = _unbound(wrap)
    maker, kind = getattr(function, "__name__", "<lambda>"), type(layer).__name__
    return f"{kind}{arguments}" if maker in (kind, "<lambda>") else f"{maker}{arguments} ({kind})"


def _unbound(function: Any) -> tuple[Any, str]:
    """The function inside any partials, and their arguments in brackets."""
    positional: tuple[Any, ...] = ()
    keywords: dict[str, Any] = {}
    while isinstance(function, functools.partial):
        function, positional, keywords = function.func, function.args + positional, function.keywords | keywords
    texts = [*map(_short_text, positional), *(f"{key}={_short_text(keywords[key])}" for key in sorted(keywords))]
    return function, f"({', '.join(texts)})" if texts else ""


def _short_text(value: Any) -> str:
    """A long value stands as its start and a digest."""
    text = _text(value)
    if len(text) <= _LONGEST_ARGUMENT:
        return text
    return f"{text[: _LONGEST_ARGUMENT - 9]}...{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:6]}"


def _text(value: Any) -> str:
    """Unlike `repr`, it has every number of an array, no address, and no order that depends on the process."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{_text(key)}: {_text(item)}" for key, item in value.items())) + "}"
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(_text, value))) + "}"
    if isinstance(value, functools.partial):
        function, arguments = _unbound(value)
        return _text(function) + arguments
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    if type(value).__repr__ is object.__repr__:  # which has the module, and a script's differs on a worker
        return type(value).__name__
    return _ADDRESS.sub("", repr(value))
