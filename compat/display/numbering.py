"""A derivation as numbered steps: one for each node that the user wrote."""

from collections import Counter
from collections.abc import Iterator
from string import ascii_letters

from compat.arrays import Array
from compat.display.document import Code, Entry, Equation
from compat.display.lines import Line
from compat.display.trees import Branch, pruned
from compat.display.values import filled, optimal
from compat.display.written import Written
from compat.sets import as_node
from compat.text import counted


class Steps:
    """Numbers the steps of one explanation. The lines before the last of a step get letters.

    With a `point` of the program, each line is followed by its numbers.
    """

    def __init__(self, point: Array | None = None) -> None:
        self.count, self._noted, self._point = 0, {""}, point
        self.names: dict[Line, str] = {}

    def entries(self, root: Line, written: Written) -> list[Entry]:
        """Those of one tree, leaves first. The last has the number `count`."""
        entries: list[Entry] = []

        def gather(branch: Branch[Line]) -> list[Branch[Line]]:
            """The lines of a step, once the steps below it are made."""
            own = []
            for operand in branch.shown:
                if branch.node.amends or operand.node.set not in written:
                    own += gather(operand)
                else:
                    add(operand)
            return [*own, branch]

        def add(branch: Branch[Line]) -> None:
            own, line = gather(branch), branch.node
            self.count += 1
            for earlier, letter in zip(own[:-1], ascii_letters, strict=False):
                self.names[earlier.node] = f"{self.count}{letter}"
            self.names[line] = str(self.count)
            halved = not line.centred and not as_node(line.set)._is_symmetric
            title = Code(written.label(line.set) + (", symmetrised" if halved else ""))
            entries.append(Entry(self.count, title, [e for b in own for e in self._equations(b)]))

        add(pruned(root, lambda line: line.operands))
        return entries

    def _equations(self, branch: Branch[Line]) -> Iterator[Equation]:
        line, rule, names = branch.node, branch.node.rule, self.names
        operands = [names[operand.node] for operand in branch.shown]
        remarks = ["exact" if rule.exact else "may lose", _added(line.scalars, line.orders)]
        if branch.hidden:
            operands.append("…")
            remarks.append(f"{counted(branch.hidden, 'operand')} not shown")
        name, formula = filled(line, names[line], operands)
        note = "" if rule.note in self._noted else rule.note
        self._noted.add(note)
        yield Equation(f"{name} ({'; '.join(filter(None, remarks))})", formula, note)
        if self._point is not None:
            yield Equation("at the optimum", optimal(line, names[line], self._point), "")


def _added(scalars: int, orders: Counter[int]) -> str:
    sizes = [f"{counted(count, 'LMI')} of order {order}" for order, count in orders.most_common(2)]
    more = ["…"] if len(orders) > 2 else []
    return ", ".join(([counted(scalars, "scalar")] if scalars else []) + sizes + more)
