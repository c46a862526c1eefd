"""PySCF composes an object's class from mixins as the program runs. Ours join in, and keep the object picklable.

A pickle names the module of each mixin, so those modules must keep their names.
"""

from typing import Any, NamedTuple

from pyscf import lib


class Mixin:
    """The base of all our mixins."""

    __name_mixin__ = "Fast"

    def __reduce_ex__(self, _protocol: Any) -> tuple[Any, ...]:
        """Pickle finds a class by its name, and a composed class is in no module. So it is composed again."""
        return _blank_object, (_recipe(type(self)),), self.__getstate__()  # type: ignore[attr-defined,unused-ignore]


def mixed_in(mixin: type, target: Any) -> Any:
    """Put the mixin in front of the classes of `target`, and return that object."""
    return target if isinstance(target, mixin) else lib.set_class(target, (mixin, type(target)))


def copy_with(mixin: type, original: Any) -> Any:
    """A shallow copy, as PySCF's own wrappers make."""
    return mixed_in(mixin, lib.view(original, type(original)))


class _Composed(NamedTuple):
    name: str
    bases: tuple[Any, ...]


def _recipe(cls: type) -> "type | _Composed":
    if lib.misc._registered_classes.get((cls.__name__, cls.__bases__)) is cls:
        return _Composed(cls.__name__, tuple(map(_recipe, cls.__bases__)))
    return cls


def _class_from(recipe: "type | _Composed") -> Any:
    if isinstance(recipe, _Composed):
        return lib.make_class(tuple(map(_class_from, recipe.bases)), recipe.name)
    return recipe


def _blank_object(recipe: "type | _Composed") -> Any:
    return object.__new__(_class_from(recipe))
