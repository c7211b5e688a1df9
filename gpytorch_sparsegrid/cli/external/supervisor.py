"""Runs a command, and ends all its processes once it finishes, times out or loses the campaign.

It is a script, so that it outlives a campaign that is killed: ``supervisor.py SECONDS COMMAND...``, in a new session.
Its standard input is a pipe from the campaign, on which nothing is sent. The outcome goes to the file ``status``.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading


def session() -> list[int]:
    """The other processes of this session, where Linux lists them. Some have groups of their own."""
    members = []
    for name in filter(str.isdigit, os.listdir("/proc") if os.path.isdir("/proc") else ()):
        with contextlib.suppress(OSError):
            if int(name) != os.getpid() == os.getsid(int(name)):
                members.append(int(name))
    return members


def end() -> None:
    killed: set[int] = set()
    while left := {*session()} - killed:  # until none was started meanwhile
        for process in left:
            with contextlib.suppress(OSError):
                os.kill(process, signal.SIGKILL)
        killed |= left
    os.killpg(0, signal.SIGKILL)


def watch_campaign() -> None:
    os.read(0, 1)
    end()


def main() -> None:
    seconds, *command = sys.argv[1:]
    signal.signal(signal.SIGTERM, lambda *details: end())  # the command must not outlive its supervisor
    threading.Thread(target=watch_campaign, daemon=True).start()
    try:
        try:
            status = str(subprocess.Popen(command, stdin=subprocess.DEVNULL).wait(float(seconds) or None))
        except subprocess.TimeoutExpired:
            status = "timeout"
        except OSError as error:
            status = f"it could not be started ({error})"
        with open("status", "w", encoding="utf-8") as file:
            file.write(status)
    finally:
        end()


if __name__ == "__main__":
    main()
