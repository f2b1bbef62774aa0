"""The server modules in tests/c, which stand in for other extensions."""

from pathlib import Path

from runner import ROOT, Tree
from runner.process import run


def install(tree: Tree, name: str) -> Path:
    """Compiles a module into the tree, whose servers can then load it by its name."""
    library = tree.lib_dir / f"{name}.so"
    flags = run(tree.postgres.pg_config, "--cppflags").stdout.split()
    flags += ["-shared", "-fPIC", f"-I{tree.postgres.path('includedir-server')}"]
    run("cc", *flags, "-o", library, ROOT / f"tests/c/{name}.c")
    library.chmod(0o755)
    return library
