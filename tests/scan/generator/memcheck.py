"""Runs a server under Valgrind, and picks out the errors that may be the extension's."""

import re
from pathlib import Path

from runner import Server

_BEGIN, _END = "BEGIN-ERROR", "END-ERROR"
_ERROR = re.compile(f"{_BEGIN}\n(.*?)==\\d+== {_END}\n", re.DOTALL)


def concerns_us(error: str) -> bool:
    """PostgreSQL itself writes padding that it never set, to files and to other processes."""
    # The loader compares whole words of a library's run path, as it loads LLVM.
    if re.match(r".*Invalid read.*\n.* strncmp .*\n.* is_dst ", error):
        return False
    return bool(re.search(r"Invalid (read|write|free)|hll\.so|\bhll::|\bsketch::|\.rs:\d", error))


class Memcheck:
    def __init__(self, server: Server) -> None:
        """Restarts the server under Valgrind."""
        self._folder = server.directory
        self._seen: dict[Path, int] = {}
        server.launcher = [
            *["valgrind", "--quiet", "--leak-check=no", "--error-limit=no", "--num-callers=40"],
            *["--keep-debuginfo=yes", "--vgdb=no", f"--error-markers={_BEGIN},{_END}"],
            f"--log-file={self._folder}/valgrind.%p",
        ]
        # Each worker would else load and translate the library anew.
        server.settings["shared_preload_libraries"] = "hll"
        server.restart()

    def new_errors(self) -> list[str]:
        """Those that any process has logged since the last call."""
        found = []
        for log in self._folder.glob("valgrind.*"):
            errors = _ERROR.findall(log.read_text(errors="replace"))
            found += errors[self._seen.get(log, 0) :]
            self._seen[log] = len(errors)
        return list(filter(concerns_us, found))
