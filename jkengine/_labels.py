"""Matching pandas objects and mappings by their labels, never by position."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

from jkengine import _checks
from jkengine._errors import InputError

Labels: TypeAlias = Sequence[Hashable]
_CASH = re.compile(
    r"(?:(?:usd|eur|gbp|us dollar|net|total|other) )?(?:cash|money market|core position|sweep|pending activity|"
    r"liquidität|barbestand)\b.*|fcash|spaxx|fdrxx|usd|eur|gbp|chf|us dollars?|espèces|efectivo|现金|現金|현금|наличные"
)


def folded(label: Hashable) -> str:
    """Letter case, padding and the two ways to encode an accent do not tell names apart."""
    return unicodedata.normalize("NFC", str(label).strip().casefold())


def loosely(label: Hashable) -> str:
    """Writers of model files turn x[a,b] into x(a_b) or x_a_b_."""
    return re.sub(r"[\W_]+", "_", folded(label)).rstrip("_")


def is_cash(label: Hashable) -> bool:
    """By the names that brokers give it."""
    return _CASH.fullmatch(re.sub(r"[\s_./*<>$]+", " ", folded(label)).strip()) is not None


def axis_labels(value: Any, axis: int = 0) -> Labels | None:
    """The keys of a mapping, or one axis of a pandas object. The default 0, 1, 2 counts."""
    if isinstance(value, Mapping):
        return list(value)
    axes = getattr(value, "axes", ())
    return list(axes[axis]) if axis < len(axes) else None


def named_labels(value: Any, axis: int = 0) -> Labels | None:
    """As ``axis_labels``, but the default 0, 1, 2 names nothing."""
    labels = axis_labels(value, axis)
    return None if labels is None or labels == list(range(len(labels))) else labels


def first_labels(*axes: tuple[Any, int]) -> Labels | None:
    """The labels that several arguments are put in the order of: those of the first that has any."""
    named = next(filter(None, (named_labels(value, axis) for value, axis in axes)), None)
    first = next(filter(None, (axis_labels(value, axis) for value, axis in axes)), None)
    # A default index names nothing, unless the other labels are a shuffle of it.
    return first if named and first and set(first) == set(named) else named


def positions(labels: Labels, wanted: Labels) -> list[int | None]:
    """Where each wanted label stands in ``labels``. An exact match goes before one that ignores case."""
    exact = {str(label).strip(): place for place, label in enumerate(labels)}
    loose = {folded(label): place for place, label in enumerate(labels)}
    taken = {str(label).strip() for label in wanted}
    loose = {key: place for key, place in loose.items() if str(labels[place]).strip() not in taken}
    return [exact.get(str(label).strip(), loose.get(folded(label))) for label in wanted]


def permutation(labels: Labels | None, wanted: Labels | None) -> list[int] | None:
    """The order that turns ``labels`` into ``wanted``, if they are the same labels."""
    if labels is None or wanted is None or len(labels) != len(wanted):
        return None
    order = [place for place in positions(labels, wanted) if place is not None]
    return order if len(set(order)) == len(wanted) else None


def unknown(name: str, label: Hashable, wanted: Labels) -> InputError:
    known = [str(one) for one in wanted]
    shown = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
    hint = _checks.nearest(label, known) + encoding_hint(label, *known)
    return InputError(f"{name} names {label!r}, which is not one of {shown}.{hint}")


def encoding_hint(*names: object) -> str:
    """For names that do not match."""
    if all(str(name).isascii() for name in names):
        return ""
    return " If letters look wrong, name the code page of your files, as in --encoding cp1251."


def aligned(name: str, value: Any, wanted: Labels | None, axis: int = 0, default: Any = None) -> Any:
    """``value`` in the order of ``wanted``. An absent label takes ``default``, if there is one.

    Labels that share nothing with the wanted ones name something else, such as a table's source. Those, and
    values without labels, stay in their order.
    """
    labels = axis_labels(value, axis)
    is_mapping = isinstance(value, Mapping)
    if labels is None or wanted is None or list(labels) == list(wanted):
        return list(value.values()) if is_mapping else value
    order = permutation(labels, wanted)
    if order is not None:
        return [value[labels[place]] for place in order] if is_mapping else value.take(order, axis=axis)
    places = positions(labels, wanted)
    if not is_mapping and (named_labels(value, axis) is None or all(place is None for place in places)):
        return value
    for place, label in enumerate(labels):
        if place not in places:
            if labels.count(label) > 1:
                raise InputError(f"{name} has the label {label!r} twice.")
            raise unknown(name, label, wanted)
    if None not in places:
        raise InputError(f"{name} cannot be matched by label, because the labels that it must follow repeat.")
    if default is None:
        raise InputError(f"{name} has nothing for {wanted[places.index(None)]!r}.")
    entries = list(value.values()) if is_mapping else list(value)
    return [default if place is None else entries[place] for place in places]


def aligned_bounds(name: str, pair: tuple[Any, Any], wanted: Labels | None, defaults: tuple[float, float]) -> list[Any]:
    """Without wanted labels, the upper side follows the lower."""
    wanted = wanted or first_labels((pair[0], 0), (pair[1], 0))
    for labels in filter(None, map(named_labels, pair)):
        if wanted is not None and all(place is None for place in positions(labels, wanted)):
            raise unknown(name, labels[0], wanted)
    sides = [_without_strangers(side, wanted) for side in pair]
    return [aligned(name, side, wanted, default=default) for side, default in zip(sides, defaults, strict=True)]


def _without_strangers(side: Any, wanted: Labels | None) -> Any:
    """Those of a wider universe do no harm if every wanted label is there."""
    labels = named_labels(side)
    if labels is None or wanted is None or len(set(labels)) < len(labels) or None in (at := positions(labels, wanted)):
        return side
    return {labels[place]: side[labels[place]] for place in at if place is not None}
