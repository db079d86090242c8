"""Matching pandas objects and mappings by their labels, never by position."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

from jkengine import _checks
from jkengine._errors import InputError

Labels: TypeAlias = Sequence[Hashable]


def folded(label: Hashable) -> str:
    """Letter case and padding do not tell names apart."""
    return str(label).strip().casefold()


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


def _unknown(name: str, label: Hashable, wanted: Labels) -> InputError:
    known = [str(one) for one in wanted]
    shown = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
    return InputError(f"{name} names {label!r}, which is not one of {shown}.{_checks.nearest(label, known)}")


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
            raise _unknown(name, label, wanted)
    if None not in places:
        raise InputError(f"{name} cannot be matched by label, because the labels that it must follow repeat.")
    if default is None:
        raise InputError(f"{name} has nothing for {wanted[places.index(None)]!r}.")
    entries = list(value.values()) if is_mapping else list(value)
    return [default if place is None else entries[place] for place in places]


def aligned_bounds(name: str, bounds: Any, wanted: Labels | None, defaults: tuple[float, float]) -> list[Any]:
    """A pair (lower, upper). Without wanted labels, the upper side follows the lower."""
    pair = _checks.lower_and_upper(name, bounds)
    wanted = wanted or first_labels((pair[0], 0), (pair[1], 0))
    for labels in filter(None, map(named_labels, pair)):
        if wanted is not None and all(place is None for place in positions(labels, wanted)):
            raise _unknown(name, labels[0], wanted)
    return [aligned(name, side, wanted, default=default) for side, default in zip(pair, defaults, strict=True)]
