"""Runs servers under Valgrind, and picks out the errors that may be the extension's."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from .logs import Tail

if TYPE_CHECKING:
    from .server import Server

# If this variable is set, every server of this process and of its children runs under Valgrind.
VARIABLE = "HLL_VALGRIND"
_SLOWDOWN = 20

_BEGIN, _END = "BEGIN-ERROR", "END-ERROR"
_ERROR = re.compile(f"{_BEGIN}\n(.*?)==\\d+== {_END}\n".encode(), re.DOTALL)
# Our code is on the stack when it connects a worker, commits or runs a query. PostgreSQL may then
# write its relcache file, its WAL, its statistics or a temporary file, each with unset padding.
_WRITES_PADDING = re.compile(
    r".*Syscall param .* uninitialised .*\n(?:(?!.*hll\.so).*\n)*?"
    r".*: (RelationCacheInitializePhase3|XLog\w+|pgstat_\w+|BufFile\w+) "
)


def is_everywhere() -> bool:
    return bool(os.environ.get(VARIABLE))


def scaled(limit: int) -> int:
    """A limit on a wait, in any unit, with room for Valgrind if the servers run under it."""
    return limit * _SLOWDOWN if is_everywhere() else limit


def concerns_us(error: str) -> bool:
    """PostgreSQL itself writes padding that it never set, to files and to other processes."""
    # The loader compares whole words of a library's run path, as it loads LLVM.
    if re.match(r".*Invalid read.*\n.* strncmp .*\n.* is_dst ", error):
        return False
    if _WRITES_PADDING.match(error):
        return False
    return bool(re.search(r"Invalid (read|write|free)|hll\.so|\bhll::|\bsketch::|\.rs:\d", error))


class Memcheck:
    def __init__(self, folder: Path) -> None:
        """Each process leaves its errors in a file in this folder."""
        self._folder = folder
        self._tail = Tail(folder, "valgrind.*", _ERROR)

    def watch(self, server: Server) -> None:
        """From its next start, the server runs under Valgrind."""
        server.launcher = [
            *["valgrind", "--quiet", "--leak-check=no", "--error-limit=no", "--num-callers=40"],
            *["--keep-debuginfo=yes", "--vgdb=no", f"--error-markers={_BEGIN},{_END}"],
            f"--log-file={self._folder}/valgrind.{server.directory.name}.%p",
        ]
        # Each backend and worker would else load and translate the library anew.
        if (server.tree.lib_dir / "hll.so").exists():
            server.settings.setdefault("shared_preload_libraries", "hll")

    def new_errors(self) -> list[str]:
        """Those that any process has logged since the last call."""
        errors = [match[1].decode(errors="replace") for match in self._tail.new_matches()]
        return list(filter(concerns_us, errors))
