"""Plain models of a normal sample, which misbehave on request."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccda_dask import Fit

DATA = {"x": 10 + np.random.default_rng(0).normal(size=12)}


@dataclass
class Mean:
    """Estimates the mean, times a bias. With a log, each refit adds a line to it."""

    name: str = "mean"
    bias: float = 1.0
    log: str = ""
    seconds: float = 0.0

    def fit(self, data, start=None):
        x = data["x"]
        if start is not None:
            time.sleep(self.seconds)
            if self.log:
                with Path(self.log).open("a") as file:
                    file.write(f"{self.name} {os.getppid()}\n")
            self.misbehave(x)
        nll = x.size * (np.log(2 * np.pi * x.var()) + 1) / 2
        return Fit({"ofl": self.bias * x.mean()}, {"mean": x.mean(), "sd": x.std()}, nll)

    def misbehave(self, x):
        pass

    def simulate(self, fit, data, rng):
        return {"x": rng.normal(fit.parameters["mean"], fit.parameters["sd"], data["x"].size)}


@dataclass
class Faulty(Mean):
    """Fails in one way whenever the first value of a simulated sample is above ``above``."""

    name: str = "faulty"
    fault: str = "raise"
    above: float = 11.0

    def misbehave(self, x):
        if x[0] <= self.above:
            return
        if self.fault == "hang":
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            time.sleep(600)
        if self.fault == "crash":
            os._exit(3)
        if self.fault == "kill worker":
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        raise ZeroDivisionError("no fish")


PAIR = [Mean("a"), Mean("b", 1.05)]
