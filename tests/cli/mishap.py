"""The real command, which sends itself a real signal at a chosen moment.

    python -m tests.cli.mishap SIGNAL step|checkpoint N ARGUMENTS...

A signal from outside would race against a tiny scan's steps.
"""

import os
import signal
import sys

from inrgrad.cli import main
from inrgrad.export.tensor_file import TensorFile
from inrgrad.reconstruction import Training


def step_that_signals(number, when):
    step = Training.step

    def wrapped(training):
        if training.steps_done + 1 == when:
            os.kill(os.getpid(), number)
        return step(training)

    return wrapped


def write_that_signals(number, when):
    write = TensorFile.write

    def wrapped(stored, file):
        write(stored, file)
        if stored.content.get("steps_done") == when:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), number)

    return wrapped


if __name__ == "__main__":
    name, moment, when, *arguments = sys.argv[1:]
    if moment == "step":
        Training.step = step_that_signals(signal.Signals[name], int(when))
    else:
        TensorFile.write = write_that_signals(signal.Signals[name], int(when))
    main(arguments)
