"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "control_secure"

#: A part may import those of earlier layers, and no other of its own layer.
LAYERS = [
    ["_files", "_tables"],
    ["_config", "_progress"],
    ["_numerics"],
    ["_filtering"],
    ["_stages"],
    ["_records"],
    ["_incident", "_details"],
    ["_verdict", "_attack_blocks", "plants", "paper"],
    ["_data_driven.learning", "attacks"],
    ["_data_driven.detection"],
    ["_data_driven.behavior"],
    ["_data_driven.isolation"],
    ["_data_driven.monitor", "_data_driven.probing"],
    ["_model_based", "_matching"],
    ["_security"],
    ["_cross_check"],
    ["_report"],
    ["_cli"],
    ["__main__"],
]
#: A verdict draws itself, and ``--help`` must not wait for NumPy.
DEFERRED = {
    ("_verdict", "_report.plots"),
    ("_verdict", "_report.page"),
    ("_cli.__init__", "_cli.commands"),
}


def imports():
    """Yield each importing module, the imported one, and whether a function hides the import."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree) if parts != ("__init__",) else ():
            if isinstance(node, ast.ImportFrom) and node.level:
                for name in [node.module] if node.module else [a.name for a in node.names]:
                    if name != "__version__":
                        target = ".".join([*parts[: -node.level], name])
                        yield ".".join(parts), target, node not in tree.body


def layer(module):
    (found,) = (
        (index, part)
        for index, parts in enumerate(LAYERS)
        for part in parts
        if f"{module}.".startswith(f"{part}.")
    )
    return found


def test_only_the_listed_imports_are_deferred():
    assert {(source, target) for source, target, hidden in imports() if hidden} == DEFERRED


def test_imports_follow_the_layers_without_a_circle():
    graph = TopologicalSorter()
    for source, target, hidden in imports():
        if not hidden:
            graph.add(source, target)
            assert layer(source) == layer(target) or layer(source)[0] > layer(target)[0], source
            assert not (source.startswith("_model_based") and target.startswith("_data_driven"))
    graph.prepare()
