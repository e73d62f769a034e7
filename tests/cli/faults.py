"""Problems that end badly, where the process that runs the checks can import them."""

import os
import signal
import time

import numpy as np

from torchstarm.cli._check.trial import Problem


def sound():
    print("a solver's chatter", flush=True)
    return Problem([np.arange(3.0)], lambda x: x * x, np.square)


def wrong():
    return sound()._replace(known=np.exp)


def raising():
    raise NotImplementedError("no such operator\nand a long list of backends")


def crashing():
    os.kill(os.getpid(), signal.SIGKILL)


def hanging():
    time.sleep(600)
