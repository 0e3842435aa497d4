"""Sequences whose items are made when asked for, so that no more than one subject need be in memory."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class Lazy(Sequence[T], Generic[T]):
    """A recipe for each item. Items are not kept.

    A recipe holds only what its own item needs. If it can be pickled, a worker can make the item.
    """

    def __init__(self, recipes: Sequence[Callable[[], T]]) -> None:
        self.recipes = list(recipes)

    @staticmethod
    def map(function: Callable[..., U], *sequences: Sequence) -> "Lazy[U]":
        """Like the built-in `map`. No item of a lazy argument is made until the result's is."""
        return Lazy([partial(_apply, function, *own) for own in zip(*map(recipes, sequences), strict=True)])

    def __len__(self) -> int:
        return len(self.recipes)

    def __getitem__(self, index: Any) -> Any:
        return Lazy(self.recipes[index]) if isinstance(index, slice) else self.recipes[index]()

    def __iter__(self) -> Iterator[T]:
        return (recipe() for recipe in self.recipes)


def recipes(items: Sequence[T]) -> list[Callable[[], T]]:
    """A function for each item of any sequence, which gives that item."""
    return items.recipes if isinstance(items, Lazy) else [partial(_itself, item) for item in items]


def chosen(items: Sequence[T], indices: Sequence[int]) -> Sequence[T]:
    """Some items of any sequence. Those of a lazy one stay unmade."""
    return (
        Lazy([items.recipes[j] for j in indices]) if isinstance(items, Lazy) else [items[j] for j in indices]
    )


def _apply(function: Callable[..., T], *arguments: Callable[[], Any]) -> T:
    return function(*(argument() for argument in arguments))


def _itself(item: T) -> T:
    return item
