import ast
import inspect
import re
from pathlib import Path

import petlab

# A module may import, as it loads, only from its own line and those above it.
LAYERS = [
    "errors summary progress",
    "extras memory kernels",
    "geometry",
    "image operators",
    "priors analysis",
    "algorithms defaults",
    "corrections",
    "joint",
    "scan sinogram",
    "io motion simulation",
    "batch gantry_maps notebook",
    "easypet",
    "easypet_model scan_model sinogram_model",
    "reconstruction",
    "calibration",
    "__init__",
    "cli __main__",
]
RANK = {name: rank for rank, line in enumerate(LAYERS) for name in line.split()}


def test_imports_run_one_way():
    root, upwards = Path(petlab.__file__).parent, []
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("petlab."):
                upwards += [f"{path.name}: {node.module}"] * (RANK[node.module.split(".")[1]] > RANK[own])
    assert not upwards


def public(module=petlab):
    for name in module.__all__:
        member = getattr(module, name)
        yield from public(member) if inspect.ismodule(member) else [(f"{module.__name__}.{name}", member)]


def reference(page):
    return (Path(__file__).parents[1] / "book" / "reference" / page).read_text(encoding="utf-8")


def test_the_reference_lists_exactly_the_public_names():
    assert set(re.findall(r"auto\w+:: (\S+)", reference("api.md"))) == set(dict(public()))


def test_every_public_name_has_an_example():
    used = set(re.findall(r"(?=\b(\w+\.\w+))", reference("examples.md")))
    assert not [
        name
        for name, member in public()
        if ">>>" not in member.__doc__ and ".".join(name.split(".")[-2:]) not in used
    ]
