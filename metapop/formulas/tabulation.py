"""What depends on one map's classes alone is worked out once for each class.

Its bounds are then those of the classes that are there. By intervals, `land == 2` might hold wherever 1
borders on 3.
"""

from collections.abc import Iterable

from metapop.formulas.arithmetic import CONDITIONS, Evaluator
from metapop.formulas.classes import Legend
from metapop.formulas.expression import NEAREST, ZERO, Node, walk


def readings_of_classes(roots: Iterable[Node]) -> list[Node]:
    return [node for node in walk(root for root in roots if NEAREST in root.uses) if node.op == NEAREST]


def tabulated(root: Node) -> Node:
    """Rewrite a formula with each part that depends on one map's classes alone as one reading."""
    if NEAREST not in root.uses:
        return root
    # The parts that depend on one map alone, each with a reading of it, and what the others become.
    alone: dict[Node, Node] = {}
    rebuilt: dict[Node, Node] = {}
    readings = readings_of_classes([root])
    by_class = Evaluator(known=[(node, node.field.values) for node in readings])

    def final(node: Node) -> Node:
        if node not in alone or node.op == NEAREST:
            return rebuilt.get(node, node)
        legend = Legend(alone[node].field.map, by_class(node))
        return Node(NEAREST, *alone[node].args, name=node.digest, field=legend)

    for node in walk([root]):
        if node.op == NEAREST:
            alone[node] = node
        elif NEAREST in node.uses:
            read = [alone.get(arg) for arg in node.args if not arg.is_constant]
            if read[0] and len({one and one.field.map.digest for one in read}) == 1:
                alone[node] = read[0]
            else:
                rebuilt[node] = Node(node.op, *map(final, node.args), index=node.index)
    return final(root)


def tabulated_formula(root: Node) -> Node:
    """Tabulate a whole formula. A condition stays one, since its mean is a probability."""
    node = tabulated(root)
    return Node("!=", node, ZERO) if root.op in CONDITIONS and node.op == NEAREST else node
