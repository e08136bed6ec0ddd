"""The one late import. An `Operator`'s arithmetic and rules give other operators, whose classes derive from it."""

from typing import TYPE_CHECKING, Any


class _Rules:
    def __getattr__(self, name: str) -> Any:
        from ecops.operators import _rules

        return vars(self).setdefault(name, getattr(_rules, name))


if TYPE_CHECKING:
    from ecops.operators import _rules as rules
else:
    rules = _Rules()
