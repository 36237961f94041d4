"""The report's check of the bandwidths, made in a second process while the first goes on.

Loading NumPyro and compiling its sampler use one core, as do the diagnosis and the drawing.
"""

import atexit
import os
import pickle
import subprocess
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

from bayes_orthant.errors import BayesOrthantWarning, warn
from bayes_orthant.numerics.progress import stage
from bayes_orthant.posterior.arviz_versions import load_arviz
from bayes_orthant.posterior.check import BandwidthCheck
from bayes_orthant.reporting.findings import Findings


def start_worker() -> subprocess.Popen[bytes] | None:
    """A process that loads the sampler and waits for an estimate; None if none can be started."""
    # -P keeps the user's folder off the path, so that no file there passes for a module.
    command = [sys.executable, "-P", "-m", __name__]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    pipe = subprocess.PIPE
    try:
        worker = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env
        )
    except OSError:
        return None
    atexit.register(worker.kill)
    return worker


@dataclass(eq=False, kw_only=True)
class SharedFindings(Findings):
    """Findings whose check the worker makes. If it fails to, the same check is made here."""

    worker: subprocess.Popen[bytes]

    def __post_init__(self) -> None:
        assert self.worker.stdin is not None
        with suppress(OSError), self.worker.stdin as pipe:
            pickle.dump((self.estimate, self.seed), pipe)

    @cached_property
    def check(self) -> BandwidthCheck | None:
        assert self.worker.stdout is not None
        stage("Checking the bandwidths")
        load_arviz()  # The check's figures will need it, and this process would only wait.
        with self.worker.stdout as pipe:
            answer = pipe.read()
        if self.worker.wait():
            return super().check
        check, reasons, caught = pickle.loads(answer)
        self.reasons.update(reasons)
        for message in caught:
            warn(str(message), type(message))
        return check


def _work() -> None:
    # Only the answer may reach the pipe.
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    import_module("bayes_orthant.bandwidth.nuts")
    findings = Findings(*pickle.load(sys.stdin.buffer))
    with warnings.catch_warnings(record=True, action="always") as caught:
        check = findings.check
    ours = [w.message for w in caught if isinstance(w.message, BayesOrthantWarning)]
    pickle.dump((check, findings.reasons, ours), answers)


if __name__ == "__main__":
    _work()
