"""A process of the local pool: tasks come on standard input, outcomes go to standard output."""

import gc
import logging
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from typing import Any

from dkrun import terminal


def main() -> None:
    # A batch system signals every process of a job; stopping is up to the coordinator.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    terminal.fill_closed_streams()
    sys.stderr = terminal.errors()
    logging.getLogger("dkrun").setLevel(logging.ERROR)  # The coordinator has said it once.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    gc.set_threshold(50_000)  # Collecting during the imports only slows them.

    from dkrun.runner.execution.task import run_task

    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(tasks,), daemon=True).start()
    reply: object = "ready"
    while True:
        try:
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
        except BrokenPipeError:
            os._exit(0)
        try:
            reply = run_task(tasks.get())
        except Exception as error:
            error.add_note(traceback.format_exc())
            reply = error


def _listen(tasks: queue.SimpleQueue[Any]) -> None:
    """Pass tasks on, and end the process when the pipe closes, as it does if the parent dies."""
    try:
        while True:
            tasks.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
