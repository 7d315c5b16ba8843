"""Finds the method that a user names for a model, among the filters or among the estimators."""

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Protocol, TypeVar

from tickvol_kernels.models import find_model
from tickvol_kernels.numerics.checks import checked_seed


class _Entry(Protocol):
    @property
    def method(self) -> str: ...

    @property
    def models(self) -> tuple[str, ...]: ...

    @property
    def run(self) -> Callable[..., Any]: ...


_Method = TypeVar("_Method", bound=_Entry)


@functools.cache
def options_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """A method's function takes a `Problem`, and then its options."""
    return tuple(inspect.signature(function).parameters)[1:]


class Catalogue(Generic[_Method]):
    """The methods that these modules of a package list in `attribute`. `verb` is what they do to a model.

    The modules are loaded on first use, since some of them use the catalogue themselves.
    """

    def __init__(self, package: str, modules: Sequence[str], attribute: str, verb: str) -> None:
        self._modules = [f"{package}.{name}" for name in modules]
        self._attribute, self._verb = attribute, verb

    @functools.cached_property
    def _all(self) -> list[_Method]:
        modules = map(importlib.import_module, self._modules)
        found = [each for module in modules for each in getattr(module, self._attribute)]
        return sorted(found, key=lambda each: each.method)

    def methods_for(self, model: str) -> dict[str, _Method]:
        name = find_model(model).name
        return {each.method: each for each in self._all if name in each.models}

    def find(self, model: str, method: str) -> _Method:
        if method in (methods := self.methods_for(model)):
            return methods[method]
        fault = f"unknown method {method!r}"
        if suited := sorted(name for each in self._all if each.method == method for name in each.models):
            fault = f"{method} {self._verb} {', '.join(suited)}, not {model}"
        raise ValueError(f"{fault}: for {model} choose from {', '.join(methods)}")

    def checked_options(self, model: str, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        """Every method may be given a `seed`, which is dropped if it draws nothing."""
        methods = self.methods_for(model)
        accepted = options_of(methods[method].run)
        if "seed" in options:
            checked_seed(options["seed"])
        if unknown := [name for name in options if name not in (*accepted, "seed")]:
            offer = f"it takes {', '.join(accepted) or 'none'}"
            if others := [name for name, each in methods.items() if unknown[0] in options_of(each.run)]:
                offer = f"for that, choose a method from {', '.join(others)}"
            raise ValueError(f"{method} has no option {unknown[0]!r} for {model}: {offer}")
        return {name: value for name, value in options.items() if name in accepted}
