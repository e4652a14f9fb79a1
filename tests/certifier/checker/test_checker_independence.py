"""The trusted core stands alone."""

import ast
import subprocess
import sys
from importlib import resources

from support.certificates import Folder

WITHOUT_SOLVERS = """
import sys
sys.modules.update(dict.fromkeys(["cvxpy", "clarabel", "scs", "scipy", "todkit.runtime._native"]))
from todkit.cli import main
try:
    main()
finally:
    print(*(name for name in sys.modules if name.startswith("todkit.certifier.")), file=sys.stderr)
"""


def test_verify_runs_without_any_solver_and_loads_only_the_checker(tmp_path):
    Folder(tmp_path, "reactor")
    command = [sys.executable, "-c", WITHOUT_SOLVERS, "verify", str(tmp_path)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert "Every figure holds" in run.stdout
    assert {name.split(".")[2] for name in run.stderr.split()} == {"checker", "verify"}


def imports(package):
    for file in resources.files(package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield "." * node.level + (node.module or "")


def test_no_upper_bound_rests_on_the_lower_bounds():
    code = "import sys, todkit.certifier.checker.claims; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "checker.proof.start" in loaded
    assert "lower_bounds" not in loaded


def test_the_checker_and_the_solver_side_share_no_code():
    used = set(imports("todkit.certifier.checker"))
    outside = {
        name.split(".")[0] for name in used if not name.startswith("todkit.certifier.checker")
    }
    assert outside - sys.stdlib_module_names == {"numpy"}
    assert not [name for name in imports("todkit.certifier.solver") if "checker" in name]
