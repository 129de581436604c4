"""Run commands against a deadline, and keep a Markdown report of them up to date."""

import contextlib
import os
import shlex
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

SKIPPED_EXIT_CODE = 77
STOP_SIGNALS = signal.SIGTERM, signal.SIGHUP, signal.SIGINT

_POLL_S, _SAVE_S = 0.05, 0.5
_GRACE_S = 4.0
_LINES_AT_EACH_END, _LONGEST_LINE, _MOST_BYTES_READ = 150, 600, 2**20


@dataclass
class Step:
    """A command and, once it has run, how it ended. Its last line of output sums it up."""

    name: str
    command: Sequence[str]
    variables: Mapping[str, str] = field(default_factory=dict)
    skipped_if_it_says: str | None = None
    prints_markdown: bool = False
    verdict: str = "NOT RUN"
    seconds: float = 0.0
    output: str = ""

    @property
    def failed(self) -> bool:
        return self.verdict not in ("passed", "skipped")


class _Process:
    """A step's command, in a process group of its own so that its children end with it."""

    def __init__(self, step: Step, folder: Path, log: IO[bytes]) -> None:
        self.step, self._log, self._began = step, log, time.monotonic()
        self.popen = subprocess.Popen(
            step.command,
            cwd=folder,
            env=os.environ | {"PYTHONUNBUFFERED": "1", **step.variables},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        step.verdict = "UNFINISHED"

    def send(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.popen.pid, number)

    def has_printed_more(self) -> bool:
        """Put what the command has printed so far into its step."""
        before, self.step.output = self.step.output, _both_ends(self._log)
        return self.step.output != before

    def finish(self, verdict: str | None = None) -> None:
        """Never waits: a process stuck in a driver may outlive even SIGKILL."""
        step, code = self.step, self.popen.poll()
        self.send(signal.SIGKILL)
        step.seconds, step.output = time.monotonic() - self._began, _both_ends(self._log)
        refusal = step.skipped_if_it_says
        if code == SKIPPED_EXIT_CODE or (code and refusal and refusal in step.output):
            step.verdict = "skipped"
        else:
            step.verdict = verdict or (f"FAILED (exit code {code})" if code else "passed")


def _both_ends(log: IO[bytes]) -> str:
    size = os.fstat(log.fileno()).st_size
    text = os.pread(log.fileno(), _MOST_BYTES_READ, 0)
    if size > len(text):
        text += os.pread(log.fileno(), _MOST_BYTES_READ, max(len(text), size - _MOST_BYTES_READ))
    lines = [line[:_LONGEST_LINE] for line in text.decode(errors="replace").strip().splitlines()]
    if len(lines) > 2 * _LINES_AT_EACH_END:
        lines[_LINES_AT_EACH_END:-_LINES_AT_EACH_END] = ["[...]"]
    return "\n".join(lines)


class Report:
    """Rewritten whenever a step prints or ends, so that it is there however the run itself ends."""

    def __init__(self, path: Path, preface: str, steps: Sequence[Step]) -> None:
        self.path, self.preface, self.steps = path, preface, steps
        path.parent.mkdir(parents=True, exist_ok=True)
        self.write()

    def verdict(self) -> str:
        failed = [step.name for step in self.steps if step.failed]
        return f"FAILED: {', '.join(failed)}." if failed else "No step failed."

    def write(self) -> None:
        lines = [self.preface, "", f"**{self.verdict()}**", ""]
        lines += ["| step | verdict | seconds | last line |", "|---|---|--:|---|"]
        for step in self.steps:
            last = step.output.rpartition("\n")[2].replace("|", "\\|")[:200]
            last = "" if step.prints_markdown and step.verdict == "passed" else last
            lines.append(f"| {step.name} | {step.verdict} | {step.seconds:.0f} | {last} |")
        for step in self.steps:
            fence = "" if step.prints_markdown and not step.failed else "````"
            lines += ["", f"## {step.name}", "", f"`{shlex.join(step.command)}`", ""]
            lines += [fence, step.output, fence]
        draft = self.path.with_name(self.path.name + ".part")
        draft.write_text("\n".join(lines) + "\n", "utf-8")
        draft.replace(self.path)


@contextlib.contextmanager
def _stops_postponed() -> Iterator[None]:
    """A stop between a process's start and its being listed would leave that process running."""
    arrived: list[int] = []
    handlers = [signal.signal(stop, lambda got, _: arrived.append(got)) for stop in STOP_SIGNALS]
    try:
        yield
    finally:
        for stop, handler in zip(STOP_SIGNALS, handlers, strict=True):
            signal.signal(stop, handler)
        if arrived:
            signal.raise_signal(arrived[0])


def run_together(
    steps: Sequence[Step], deadline: float, folder: Path, report: Report, at_once: int
) -> None:
    """Run the steps that have not run, and be back by `deadline` on `time.monotonic`."""
    waiting = [step for step in steps if step.verdict == "NOT RUN"]
    running: list[_Process] = []
    grace = min(_GRACE_S, (deadline - time.monotonic()) / 4)
    next_save = 0.0

    def record(step: Step) -> None:
        report.write()
        print(f"{step.name}: {step.verdict}, {step.seconds:.0f} s", flush=True)
        if step.prints_markdown:  # so that the figures do not depend on the report's file
            print(step.output, end="\n\n", flush=True)

    with contextlib.ExitStack() as logs:
        try:
            while (waiting or running) and time.monotonic() < deadline - grace:
                if waiting and len(running) < at_once:
                    step, log = waiting.pop(0), logs.enter_context(tempfile.TemporaryFile())
                    try:
                        with _stops_postponed():
                            running.append(_Process(step, folder, log))
                    except OSError as error:
                        step.verdict, step.output = "FAILED to start", str(error)
                        record(step)
                for process in [p for p in running if p.popen.poll() is not None]:
                    running.remove(process)
                    process.finish()
                    record(process.step)
                if time.monotonic() > next_save:
                    next_save = time.monotonic() + _SAVE_S
                    if sum(process.has_printed_more() for process in running):
                        report.write()
                time.sleep(_POLL_S)
            # An interrupt makes Python say where it was, and pytest what has failed so far.
            for process in running:
                process.send(signal.SIGINT)
            while time.monotonic() < deadline and any(p.popen.poll() is None for p in running):
                time.sleep(_POLL_S)
        finally:
            for process in running:
                process.finish("OUT OF TIME" if time.monotonic() >= deadline - grace else "STOPPED")
                record(process.step)
