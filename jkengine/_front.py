"""A public object is a thin front. What the layers need of it is in one inner object, with plain names."""

from typing import Generic, Protocol, TypeVar, cast

Inner = TypeVar("Inner", covariant=True)
Value = TypeVar("Value")


class HasInner(Protocol[Inner]):
    @property
    def _inner(self) -> Inner: ...


def inner_of(front: HasInner[Inner]) -> Inner:
    return front._inner  # noqa: SLF001 - The one door from a public object to the layers.


class Front(Generic[Inner]):
    """Its attributes show what it was made from. A new value would not reach the inner object, so it is refused."""

    def __init__(self, inner: Inner) -> None:
        self._inner = inner

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self) and name != "_inner":
            raise _fixed(self, name)
        super().__setattr__(name, value)


def replace_inner(front: Front[Value], inner: Value) -> None:
    front._inner = inner  # noqa: SLF001 - For those who make a front, and learn more of it afterwards.


class Shown(Generic[Value]):
    """An attribute of a front that shows the inner object's attribute of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, front: HasInner[object] | None, owner: type) -> Value:
        return cast(Value, self if front is None else getattr(inner_of(front), self._name))

    def __set__(self, front: object, value: Value) -> None:
        raise _fixed(front, self._name)


def _fixed(front: object, name: str) -> AttributeError:
    return AttributeError(f"{name} is fixed when a {type(front).__name__} is made. Make another one.")
