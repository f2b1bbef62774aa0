"""Which Rust files of the extension use which others, through any re-export."""

import re
from collections.abc import Iterator
from functools import cache

from runner import ROOT

# A module's path from the crate's root, such as ("rollup", "parts", "view").
Module = tuple[str, ...]

USE = re.compile(r"\buse ([^;]+);")
PUBLIC_USE = re.compile(r"\bpub(?:\(\w+\))? use ([^;]+);")


@cache
def sources() -> dict[Module, str]:
    """The code of each module, without its comments and strings."""
    modules = {}
    for file in (ROOT / "src").rglob("*.rs"):
        path = file.relative_to(ROOT / "src").with_suffix("").parts
        module = path[:-1] if path[-1] in ("mod", "lib") else path
        modules[module] = re.sub(r"""(?s)//[^\n]*|'"'|"(?:\\.|[^"\\])*\"""", "", file.read_text())
    return modules


def expand(tree: str) -> Iterator[Module]:
    """Each path of a `use`, which may have braces."""
    innermost = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if innermost:
        prefix, items = innermost.groups()
        paths = ",".join(prefix + item.strip() for item in items.split(",") if item.strip())
        yield from expand(tree.replace(innermost.group(), paths))
        return
    for path in tree.split(","):
        yield tuple(path.strip().removesuffix("::self").split("::"))


@cache
def imported(module: Module, kind: re.Pattern[str] = USE) -> dict[str, Module]:
    """The path that each of a module's `use`s gives a name to."""
    paths = [path for tree in kind.findall(sources()[module]) for path in expand(tree)]
    return {path[-1]: path for path in paths if len(path) > 1}


def resolve(module: Module, path: Module) -> Module | None:
    """The module that defines what a path names, or None if another crate does."""
    if not path:
        return module
    first, rest = path[0], path[1:]
    if first == "crate":
        return within((), rest)
    if first == "super":
        return within(module[:-1], rest)
    if first == "self":
        return within(module, rest)
    if (*module, first) in sources():
        return within(module, path)
    if first in imported(module) and imported(module)[first][0] != first:
        return resolve(module, imported(module)[first] + rest)
    return None


def within(module: Module, path: Module) -> Module | None:
    if path and (*module, path[0]) in sources():
        return within((*module, path[0]), path[1:])
    if path and (path[0] == "super" or path[0] in imported(module, PUBLIC_USE)):
        return resolve(module, path)
    return module


def uses(module: Module) -> set[Module]:
    """The other modules whose items it names. `$crate` belongs to where a macro is used."""
    code = re.sub(r"\bpub\(in [\w:]+\)", "", USE.sub("", sources()[module]))
    written = re.findall(r"(?<![\w$:])\w+(?:::\w+)+", code)
    paths = [tuple(path.split("::")) for path in written]
    for name, path in imported(module).items():
        # To import a module is not yet to use what its own file defines.
        target = resolve(module, path)
        if target and (target[-1] != name or f"{name}!" in code):
            paths.append(path)
    return {found for path in paths if (found := resolve(module, path))} - {module}
