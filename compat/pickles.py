"""Pickling by the name of a class and the arguments of its constructor.

Such a pickle names no module but this one, so classes can move, and it holds nothing that is
cached. Pickles refer to `rebuild` by its place, which must therefore never change.
"""

from inspect import signature
from typing import Any, ClassVar, Self, SupportsIndex

_CLASSES: dict[str, type["Rebuilt"]] = {}


class Rebuilt:
    """The base of the classes that pickle through their constructors.

    Each argument of the constructor must be an attribute of the same name. A new argument needs a
    default, for the pickles that lack it. A subclass from outside the library may have any
    constructor, so it pickles in Python's usual way.
    """

    #: The attributes that the arguments do not determine, and that a pickle keeps.
    _kept: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("compat."):
            _CLASSES[cls.__name__] = cls

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in signature(type(self)).parameters}

    @classmethod
    def _stated(cls, **arguments: Any) -> Self:
        """The object with these arguments. A class may skip checks that they have passed before."""
        return cls(**arguments)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if _CLASSES.get(name := type(self).__name__) is not type(self):
            return super().__reduce_ex__(protocol)
        kept = {key: value for key, value in vars(self).items() if key in self._kept}
        return rebuild, (name, self._arguments()), kept or None


def rebuild(name: str, arguments: dict[str, Any]) -> Rebuilt:
    """The object that a pickle describes."""
    return _CLASSES[name]._stated(**arguments)
