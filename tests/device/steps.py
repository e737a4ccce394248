"""Which step of which solver a running frame is in."""

import ast
import re
from functools import cache
from pathlib import Path

# A solver is a counted loop that ends at one of these limits.
_LIMIT = re.compile(r"max_(steps|iterations|passes)", re.IGNORECASE)


@cache
def _solver_loops(filename):
    if not filename.endswith(".py"):
        return []
    return [
        (node.body[0].lineno, node.end_lineno, node.target.id)
        for node in ast.walk(ast.parse(Path(filename).read_text()))
        if isinstance(node, ast.For) and _LIMIT.search(ast.unparse(node.iter))
    ]


def step_of(frame):
    """The call and its step, or None outside a solver's loop."""
    for first, last, counter in _solver_loops(frame.f_code.co_filename):
        if first <= frame.f_lineno <= last and counter in frame.f_locals:
            return frame, frame.f_locals[counter]
    return None
