"""Lets a fit stand wherever a model's parameters are asked for."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Fitted(Protocol):
    @property
    def model(self) -> str: ...

    @property
    def values(self) -> dict[str, float]: ...


Parameters = Mapping[str, Any] | Fitted


def values_of(given: Parameters | None, model: str) -> Mapping[str, Any]:
    """A fit of another model is refused, since a name can mean different things in the two."""
    if not isinstance(given, Fitted):
        return {} if given is None else given
    if given.model != model:
        raise ValueError(f"the fit is of {given.model}, not {model}: pass its `values` if that is meant")
    return given.values
