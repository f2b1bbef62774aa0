"""A plugin for pytest that fails a test for what any server logged while it ran.

PostgreSQL reports a leaked relation, snapshot, buffer pin, tuple descriptor or temporary file with
a mere WARNING, and a background worker has no client to tell. So all servers log in one folder,
which is read after each test, and again once its fixtures have ended. Valgrind's errors go there
too. A test names each warning that it expects, by a pattern for the whole message:

    @pytest.mark.server_warning("hash seed -1 is negative, .*")
"""

import os
import re
from collections.abc import Generator

import pytest

from runner import logs, scratch_directory
from runner.memcheck import Memcheck

_MOST_SHOWN = 5
_MOST_CHARACTERS = 5000


class ServerLogs:
    def __init__(self) -> None:
        folder = scratch_directory("logs")
        os.environ[logs.FOLDER_VARIABLE] = str(folder)
        self._warnings = logs.Warnings(folder)
        self._memcheck = Memcheck(folder)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item: pytest.Item) -> Generator[None, None, None]:
        yield from self._check_afterwards(item)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_teardown(self, item: pytest.Item) -> Generator[None, None, None]:
        yield from self._check_afterwards(item)

    def _check_afterwards(self, item: pytest.Item) -> Generator[None, None, None]:
        try:
            yield
        except BaseException as error:
            # It has failed already, and the logs may say why.
            if faults := self._new_faults(item):
                error.add_note(faults)
            raise
        if faults := self._new_faults(item):
            pytest.fail(faults, pytrace=False)

    def _new_faults(self, item: pytest.Item) -> str:
        expected = [mark.args[0] for mark in item.iter_markers("server_warning")]
        # One entry stands for all those with its message.
        unexpected = {
            warning.message: warning.entry
            for warning in self._warnings.new()
            if not any(re.fullmatch(pattern, warning.message) for pattern in expected)
        }
        faults = [
            f"unexpected WARNING: {message}\n{entry}" for message, entry in unexpected.items()
        ]
        faults += [f"Valgrind found an error:\n{error}" for error in self._memcheck.new_errors()]
        shown = [fault[:_MOST_CHARACTERS] for fault in faults[:_MOST_SHOWN]]
        if len(faults) > _MOST_SHOWN:
            shown.append(f"and {len(faults) - _MOST_SHOWN} more")
        return "\n".join(shown)
