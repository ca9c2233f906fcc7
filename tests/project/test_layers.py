"""Imports run one way, in the order that docs/architecture.md gives."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import fourdct

ROOT = Path(fourdct.__file__).parent
BASE = ["__version__", "errors", "progress", "scan_settings", "data", "threads", "kernels"]
BASE += ["allowance", "memory"]
METHODS = [
    *("resampling", "smoothing", "metrics", "recon", "breathing", "motion", "binning"),
    *("planning", "simulate", "summary", "report"),
]
MAY_IMPORT = {
    **{name: (BASE + METHODS)[:index] for index, name in enumerate(BASE + METHODS)},
    "kernels": ["threads"],
    "io": BASE,
    "api": [*BASE, *METHODS, "io"],
    "batch": [*BASE, "io"],
    "cli": [*BASE, *METHODS, "io", "api", "batch"],
}
KINDS = {path.parent.name for path in ROOT.glob("motion/*/__init__.py")} - {"optimise"}
"""The folders of motion/ that each serve one kind of scan."""


def layer(module):
    return module.split(".")[1]


def imported(source, package):
    """Also inside functions, and for type checking."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{home}.{alias.name}" for alias in node.names)


def may_import(module, name):
    if layer(module) != layer(name):
        return layer(name) in MAY_IMPORT[layer(module)]
    if layer(module) != "motion" or name == "fourdct.motion":
        return True
    # The table of methods imports the kinds, and the kinds import the shared code.
    own, other = module.split(".")[2], name.split(".")[2]
    return other != "methods" and (other not in KINDS or own in {"methods", *KINDS})


def wrong_way(module, source):
    return [
        f"{module} imports {name}"
        for name in imported(source, module.rpartition(".")[0])
        if name == "fourdct" or (name.startswith("fourdct.") and not may_import(module, name))
    ]


def test_imports_run_one_way():
    paths = set(ROOT.rglob("*.py")) - {ROOT / "__init__.py", ROOT / "__main__.py"}
    modules = {".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in paths}
    assert {layer(module) for module in modules} == set(MAY_IMPORT) - {"__version__"}
    assert [line for m, path in modules.items() for line in wrong_way(m, path.read_bytes())] == []


def test_only_the_table_of_methods_joins_the_shared_motion_code_to_the_kinds():
    assert {"slices", "spiral", "cone_beam", "ungated", "registration"} <= KINDS
    for kind in KINDS:
        assert wrong_way(f"fourdct.motion.{kind}.fit", "from fourdct.motion import methods")
        assert wrong_way("fourdct.motion.states", f"from .{kind}.fit import fit")
        assert wrong_way("fourdct.motion.optimise.priors", f"import fourdct.motion.{kind}")
        assert not wrong_way("fourdct.motion.methods", f"import fourdct.motion.{kind}")


def test_the_check_sees_every_form_of_import():
    for source in ("import fourdct.io", "def f():\n from ...cli import main", "import fourdct"):
        assert wrong_way("fourdct.recon.cone_beam.fdk", source)
    assert wrong_way("fourdct.io.npz.archive", "from fourdct import motion")
    assert wrong_way("fourdct.recon.cone_beam.fdk", "from fourdct.motion.spline import basis")
