"""The source has none of the kinds of line that need a second reading."""

import ast
import collections
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = [path for name in ("qahc_env", "baselines", "agents", "scripts") for path in (ROOT / name).rglob("*.py")]


def assigns_three_things(node):
    sides = (*node.targets, node.value) if isinstance(node, ast.Assign) else ()
    return len(sides) == 2 and all(isinstance(side, ast.Tuple) and len(side.elts) > 2 for side in sides)


def loops_only_to_raise(node):
    return isinstance(node, ast.For) and isinstance(node.body[-1], ast.Raise)


def slices_a_slice(node):
    return is_slice(node) and is_slice(node.value)


def is_slice(node):
    return isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Slice)


def counts_with_a_condition(node):
    """As in `range(count * is_wanted)` or `[*names * is_wanted]`."""
    is_range = isinstance(node, ast.Call) and ast.unparse(node.func) == "range"
    counts = node.args if is_range else [node.value] if isinstance(node, ast.Starred) else []
    factors = [side for count in counts if isinstance(count, ast.BinOp) for side in (count.left, count.right)]
    return any(ast.unparse(factor).rpartition(".")[2].startswith(("is_", "has_")) for factor in factors)


def chains_unlike_comparisons(node):
    operators = {type(operator) for operator in node.ops} if isinstance(node, ast.Compare) else set()
    return ast.Eq in operators and len(operators) > 1


PUZZLES = {
    assigns_three_things: "a, b, c = 1, 2, 3",
    loops_only_to_raise: "for fault in faults: raise fault",
    slices_a_slice: "rows[:-1][:1]",
    counts_with_a_condition: "range(len(nodes) * has_quality)",
    chains_unlike_comparisons: "cycle == day > hours",
}


@pytest.fixture(scope="module")
def nodes():
    return [(path.relative_to(ROOT), node) for path in FILES for node in ast.walk(ast.parse(path.read_text("utf-8")))]


@pytest.mark.parametrize("is_puzzle", PUZZLES)
def test_no_line_is_a_puzzle(nodes, is_puzzle):
    assert any(map(is_puzzle, ast.walk(ast.parse(PUZZLES[is_puzzle]))))
    assert [f"{path}:{node.lineno}" for path, node in nodes if is_puzzle(node)] == []


def test_no_two_classes_share_a_name(nodes):
    names = collections.Counter(node.name for _, node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
