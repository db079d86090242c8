"""Argument checks. Each names the argument, its value and the mend."""

import difflib
import math
import numbers
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jkengine._errors import InputError
from jkengine._types import Floats, Sense

_LARGEST_INTEGER = 2**64 - 1
_LARGEST: Any = sys.float_info.max
_BYTE_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def is_traced(value: Any) -> bool:
    """Only a program that has imported JAX can be under one of its transformations."""
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def refuse_traced(name: str, value: Any) -> None:
    if is_traced(value):
        raise InputError(
            f"{name} is being traced by jit, vmap, grad or scan, and this call needs concrete values. Make the problem "
            "outside the trace, and pass what varies to jkengine.functional's solve, levels and estimate."
        )


def integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    """A whole number in range. 1e6 counts as one; True does not."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        refuse_traced(name, value)
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    most = _LARGEST_INTEGER if most is None else most
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value!s:.40}.")
    if value > most:
        mend = f" Choose a smaller {name}." if name.isidentifier() else ""
        raise InputError(f"{name} is {value!s:.40}, which is over the limit of {most:,}.{mend}")
    return int(value)


def number(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """A finite number that is greater than ``above`` and no less than ``least``."""
    if getattr(value, "shape", None) == ():
        refuse_traced(name, value)
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not -_LARGEST < value < _LARGEST:
        raise InputError(f"{name} must be a finite number, not {value!r:.80}.")
    result = float(value)
    if result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {value}.")
    if result < least:
        raise InputError(f"{name} must be at least {least:g}, not {value}.")
    return result


def probability(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < 1:
        hint = f" For {result:g}%, write {result / 100:g}." if 1 < result < 100 else ""
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value}.{hint}")
    return result


def nearest(value: Any, options: Iterable[str], cutoff: float = 0.5) -> str:
    """A sentence that offers the closest valid name, or nothing if none is close."""
    by_folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(str(value).casefold(), by_folded, n=1, cutoff=cutoff)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}.{nearest(value, options)}")
    return value


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and np.shape(np.array(value, object)) == (2,)


def lower_and_upper(name: str, bounds: Any) -> tuple[tuple[Any, Any], list[str]]:
    """From (lower, upper), or from a pair for each variable: in a dict, a table or a list, as in SciPy. With doubts."""
    form = f"{name} must be a pair (lower, upper), each one number or a sequence with one for each variable"
    if hasattr(bounds, "columns") and bounds.shape[1] == 2:
        return (bounds.iloc[:, 0], bounds.iloc[:, 1]), []
    if hasattr(bounds, "items") and all(_is_pair(pair) for _, pair in bounds.items()):
        return tuple({key: pair[side] for key, pair in bounds.items()} for side in (0, 1)), []  # type: ignore[return-value]
    is_sequence = hasattr(bounds, "__len__") and not isinstance(bounds, str | Mapping) and len(bounds) > 0
    are_pairs = is_sequence and all(map(_is_pair, bounds))
    if not (is_sequence and (are_pairs or len(bounds) == 2)):
        raise InputError(f"{form}, or a dict with a pair for each variable, not {bounds!r:.80}.")
    lower, upper = bounds if len(bounds) == 2 else map(list, zip(*bounds, strict=True))
    if len(bounds) != 2 or not are_pairs or (isinstance(bounds, tuple) and isinstance(lower, np.ndarray)):
        return (lower, upper), []
    # With two variables, SciPy's pair for each variable has the same shape.
    fixes = any(low == high for low, high in zip(lower, upper, strict=True))
    if isinstance(lower, list | tuple) and (fixes or (isinstance(bounds, list) and isinstance(lower, tuple))):
        raise InputError(f"{form}; {bounds!r} looks like a pair for each variable. If it is not, pass NumPy arrays.")
    text = (
        f"{name} is ambiguous with two variables. It was read as (lower, upper), so the first variable lies between "
        f"{lower[0]} and {upper[0]}. For a pair for each variable, use a dict by name. To keep this reading without a "
        "warning, pass a tuple of two NumPy arrays."
    )
    return (lower, upper), [text] if all(low is None or high is None or low < high for low, high in bounds) else []


def without_none(side: Any, infinity: float) -> Any:
    """None is no bound, as in SciPy."""
    if side is None or (isinstance(side, list | tuple | np.ndarray) and np.array(side, object).ndim == 1):
        return infinity if side is None else [infinity if end is None else end for end in side]
    return side


def labels_of(value: Any) -> list[Any] | None:
    """The keys of a Series, or a DataFrame's columns. The default 0, 1, 2 names nothing."""
    labels = list(value.keys()) if hasattr(value, "items") else []
    return None if labels == list(range(len(labels))) else labels


def sense(value: Any) -> Sense:
    return "min" if choice("sense", value, ["min", "max"]) == "min" else "max"


def floats(name: str, value: Any) -> Floats:
    """A float64 copy of ``value``."""
    try:
        if isinstance(value, np.ndarray) and np.ma.is_masked(value):
            raise TypeError("it has masked entries")
        if np.iscomplexobj(value):
            raise TypeError("it holds complex numbers")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        if "Tracer" in type(error).__name__ or "Concretization" in type(error).__name__:
            refuse_traced(name, value)
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}.") from None


def finite_array(name: str, value: Any, *ranks: int) -> Floats:
    """A read-only float64 copy that is not empty, holds no NaN or infinity, and has one of ``ranks``."""
    array = floats(name, value)
    if ranks and array.ndim not in ranks:
        wanted = " or ".join(map(str, ranks))
        raise InputError(f"{name} must have {wanted} dimension(s), but its shape is {array.shape}.")
    if array.size == 0:
        raise InputError(f"{name} is empty: its shape is {array.shape}.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        found = "NaN" if np.isnan(array[tuple(where)]) else "an infinite value"
        raise InputError(f"{name} holds {found} at index {where}. Remove or replace it.")
    array.flags.writeable = False
    return array


def byte_count(name: str, value: Any) -> int:
    """Bytes, from a number or from text such as '512MB'."""
    if not isinstance(value, str):
        return int(number(name, value, least=1))
    match = re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*([kmgt]?)(?:i?b)?\s*", value.lower())
    if match is None:
        raise InputError(f"{name} must be a number of bytes or a size such as '2GB', not {value!r}.")
    return int(float(match[1]) * _BYTE_UNITS[match[2]])


def idle_doubts(reason: str, **is_given: bool) -> list[str]:
    """A doubt that names the keywords which were given, and have no effect for this reason."""
    names = [name for name, given in is_given.items() if given]
    return [f"{' and '.join(names)} {'has' if len(names) == 1 else 'have'} no effect {reason}."] if names else []


def known_keys(owner: str, keys: Iterable[str], valid: Iterable[str]) -> None:
    valid = list(valid)
    for key in keys:
        if key not in valid:
            raise InputError(f"{owner} has no {key!r}.{nearest(key, valid)} It takes: {', '.join(valid) or 'nothing'}.")


def made_from_text(name: str, text: str, kinds: Mapping[str, Callable[..., Any]], examples: str) -> Any:
    """From 'kind' or 'kind:1,2', that kind called with those numbers."""
    kind, _, parameters = (part.strip() for part in str(text).lower().partition(":"))
    choice(name, kind, kinds)
    try:
        return kinds[kind](*(float(part) for part in parameters.split(",") if parameters))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name} must look like {examples}, not {text!r}.") from None


def named_parameters(what: str, text: str) -> tuple[str, dict[str, Any]]:
    """Split 'name:a=1,b=4/3,c=true' into the name and its parameters."""
    name, _, rest = text.partition(":")
    parameters: dict[str, Any] = {}
    for pair in filter(str.strip, rest.split(",")):
        key, _, value = (part.strip().lower() for part in pair.partition("="))
        numerator, _, denominator = value.partition("/")
        try:
            real = float(numerator) / float(denominator or 1) if value not in ("true", "false") else math.nan
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{what} must look like name:key=number,key=number, not {text!r}.") from None
        parameters[key] = value == "true" if value in ("true", "false") else int(real) if real.is_integer() else real
    return name.strip(), parameters
