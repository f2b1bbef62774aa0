"""Follows the logs of servers as they grow, and picks out the warnings."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

# If this variable names a folder, the servers of this process and of its children log there, and
# their logs outlive them.
FOLDER_VARIABLE = "HLL_LOGS"

# The time and the process. It is PostgreSQL's default, and `_PREFIX` matches it.
LINE_PREFIX = "%m [%p] "
_PREFIX = rb"\S+ \S+ \S+ \[\d+\] "
_WARNING = re.compile(
    rb"^%bWARNING:  (.*)\n(?:(?:\t|%b(?:DETAIL|HINT|QUERY|CONTEXT|STATEMENT):).*\n)*"
    % (_PREFIX, _PREFIX),
    re.MULTILINE,
)
# Each backend of PostgreSQL 13 logs this when `Server.kill` ends it, and later versions tell only
# the client. `Server.crashes` reports a real crash.
_KILLED = "terminating connection because of crash of another server process"


def shared_folder() -> Path | None:
    folder = os.environ.get(FOLDER_VARIABLE)
    return Path(folder) if folder else None


class Tail:
    """Finds a pattern in those files of a folder that match a glob, however late they appear."""

    def __init__(self, folder: Path, glob: str, pattern: re.Pattern[bytes]) -> None:
        self._folder, self._glob, self._pattern = folder, glob, pattern
        self._sizes: dict[Path, int] = {}
        # Where each file's last match ended. What follows may be half of the next one.
        self._ends: dict[Path, int] = {}

    def new_matches(self) -> list[re.Match[bytes]]:
        """Those that no earlier call gave."""
        found = []
        for file in sorted(self._folder.glob(self._glob)):
            size = file.stat().st_size
            if size > self._sizes.get(file, 0):
                self._sizes[file] = size
                for match in self._pattern.finditer(file.read_bytes(), self._ends.get(file, 0)):
                    found.append(match)
                    self._ends[file] = match.end()
        return found


@dataclass(frozen=True)
class LoggedWarning:
    message: str
    # As the log has it: with the process, and with any detail, context and statement.
    entry: str


class Warnings:
    """The warnings of every process of the servers that log in a folder."""

    def __init__(self, folder: Path) -> None:
        self._tail = Tail(folder, "*.log", _WARNING)

    def new(self) -> list[LoggedWarning]:
        """Those that were logged since the last call."""
        found = [
            LoggedWarning(match[1].decode(errors="replace"), match[0].decode(errors="replace"))
            for match in self._tail.new_matches()
        ]
        return [warning for warning in found if warning.message != _KILLED]
