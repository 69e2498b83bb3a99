"""Finding a request's handler: a walk down a tree of path segments, whatever the number of routes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar


class Routable(Protocol):
    @property
    def methods(self) -> str: ...

    @property
    def pattern(self) -> str: ...


R = TypeVar("R", bound=Routable)


@dataclass
class _Branch(Generic[R]):
    literals: dict[str, "_Branch[R]"] = field(default_factory=dict)
    one: "_Branch[R] | None" = None
    rest: "_Branch[R] | None" = None
    routes: dict[str, tuple[R, list[str]]] = field(default_factory=dict)
    """By method, with the names of the route's parameters."""


class Router(Generic[R]):
    def __init__(self, routes: Iterable[R]) -> None:
        self._root: _Branch[R] = _Branch()
        for route in routes:
            self._add(route)

    def find(self, path: list[str]) -> tuple[dict[str, tuple[R, list[str]]], list[str]] | None:
        """The routes for the path, by method, and the values of their parameters."""
        values: list[str] = []
        branch: _Branch[R] | None
        branch = self._root
        # The first way that `_walk` would try is nearly always the right one, and needs no recursion.
        for segment in path:
            if segment in branch.literals:
                branch = branch.literals[segment]
            elif branch.one:
                branch = branch.one
                values.append(segment)
            else:
                break
        else:
            if branch.routes:
                return branch.routes, values
        values.clear()
        branch = _walk(self._root, path, 0, values)
        return (branch.routes, values) if branch else None

    def _add(self, route: R) -> None:
        branch, names = self._root, []
        for segment in filter(None, route.pattern.split("/")):
            if segment.startswith("{*"):
                branch.rest = branch.rest or _Branch()
                branch = branch.rest
            elif segment.startswith("{"):
                branch.one = branch.one or _Branch()
                branch = branch.one
            else:
                branch = branch.literals.setdefault(segment, _Branch())
                continue
            names.append(segment.strip("{*}"))
        for method in route.methods.replace("GET", "GET HEAD").split():
            assert method not in branch.routes, f"two routes for {method} {route.pattern}"
            branch.routes[method] = route, names


def _walk(branch: _Branch[R], path: list[str], at: int, values: list[str]) -> _Branch[R] | None:
    if at == len(path):
        return branch if branch.routes else None
    literal = branch.literals.get(path[at])
    if literal and (found := _walk(literal, path, at + 1, values)):
        return found
    if branch.one:
        values.append(path[at])
        if found := _walk(branch.one, path, at + 1, values):
            return found
        values.pop()
    if branch.rest:
        values.append("/".join(path[at:]))
    return branch.rest
