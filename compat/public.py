"""What tab completion, `help` and the API reference show of a class."""

from abc import ABCMeta
from collections.abc import Iterable
from typing import ClassVar


def _shown(cls: type, names: Iterable[str]) -> list[str]:
    internal = {name for base in cls.__mro__ for name in vars(base).get("_internal", ())}
    return [name for name in names if name not in internal]


class _CuratedType(ABCMeta):
    """`help` asks the class for its members, and so the type of the class."""

    def __dir__(cls) -> list[str]:
        return _shown(cls, super().__dir__())


class Curated(metaclass=_CuratedType):
    """The base of the public classes that also have members for the rest of the library to use.

    Those members work as usual, but `dir` leaves them out, in every subclass too. Comment on them
    with `#`: Sphinx shows any attribute that has a `#:` comment.
    """

    #: The members that this class hides, beside those that its bases do.
    _internal: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        return _shown(type(self), super().__dir__())
