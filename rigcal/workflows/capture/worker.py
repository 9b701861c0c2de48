"""An object in a process of its own.

The detectors and the solve would otherwise hold the interpreter's lock while packets overflow their buffers. Unlike
multiprocessing's workers, this one does not import the caller's script again, and it ends when its parent dies.
"""

import os
import pickle
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from rigcal.errors import RigcalError, RigcalWarning, warn

Hosted = TypeVar("Hosted")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_PIPE_BYTES = 1 << 20
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerError(RuntimeError):
    """The process died, or met an error that nobody expected."""


class Worker(Generic[Hosted]):
    """The process starts at once, and calls ``make`` with the first call. ``niceness`` lowers its priority."""

    def __init__(self, make: Callable[[], Hosted], niceness: int = 0) -> None:
        self._make: Callable[[], Hosted] | None = make
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({niceness})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            # Ctrl-C is for the parent alone.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        if sys.platform == "linux" and self._process.stdin:
            import fcntl

            # Through the usual 64 kB, one look's samples would take hundreds of switches between the processes.
            with suppress(OSError):
                fcntl.fcntl(self._process.stdin, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def call(
        self,
        method: Callable[Concatenate[Hosted, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        assert self._process.stdin and self._process.stdout
        make, self._make = self._make, None
        try:
            pickle.dump((make, method, args, kwargs), self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()
            result, error, notices = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise WorkerError("A process of rigcal's ended without a word. It may have run out of memory.") from None
        for notice in notices:
            warn(notice)
        if error:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                assert pipe
                pipe.close()


def serve(niceness: int) -> None:
    if hasattr(os, "nice"):
        os.nice(niceness)
    # Whatever a library prints must not land among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    hosted: Any = None
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), answers:
        while True:
            make, method, args, kwargs = pickle.load(sys.stdin.buffer)
            result, error = None, None
            with warnings.catch_warnings(record=True, action="always", category=RigcalWarning) as caught:
                try:
                    hosted = make() if make else hosted
                    result = method(hosted, *args, **kwargs)
                except Exception as raised:
                    error = raised if isinstance(raised, RigcalError) else WorkerError(traceback.format_exc())
            notices = [str(one.message) for one in caught if one.category is RigcalWarning]
            pickle.dump((result, error, notices), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
