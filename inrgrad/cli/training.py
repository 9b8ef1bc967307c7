"""Training that can be stopped at any moment and taken up again."""

import time
import warnings

import typer

from ..reconstruction import Training
from ..reconstruction.checkpoint import Checkpoint
from . import signals
from .console import progress
from .ranks import Ranks


def train(training: Training, checkpoint: Checkpoint, ranks: Ranks, seconds: float) -> None:
    """Take the remaining steps, with a checkpoint every `seconds` and however the loop ends."""
    saver = _Saver(training, checkpoint, ranks)
    stop, failure = 0, None
    with (
        signals.holding(announce=ranks.leads) as held,
        progress("step", training.steps_done, shown=ranks.leads) as update,
    ):
        while training.steps_done < training.steps and not stop:
            try:
                loss = training.step()
            except FloatingPointError as error:  # the ranks share the loss, so all come here
                failure = error
                break
            update(training.steps_done, training.steps, loss)
            if time.monotonic() - saver.tried_at >= seconds:
                saver.save()
            stop = ranks.largest(held.number)
        saver.save()
        # torchrun ends the others when one rank exits, so none leaves before the file is whole.
        stop = ranks.largest(held.number)
    if (stop or failure) and not ranks.leads:
        raise typer.Exit(1 if failure else 128 + stop)
    if failure:
        raise FloatingPointError(f"{failure}. {saver.kept('inrgrad render can sample it')}")
    if stop:
        advice = saver.kept("repeat the command with --resume to continue")
        raise signals.Stopped(stop, f". {advice}")


class _Saver:
    def __init__(self, training: Training, checkpoint: Checkpoint, ranks: Ranks) -> None:
        self._training, self._checkpoint, self._writes = training, checkpoint, ranks.leads
        self._saved = training.steps_done  # a resumed run's file already holds this step
        self.tried_at = time.monotonic()

    def save(self) -> None:
        """A failure only warns: the disk may have room again by the time the run ends."""
        if self._writes and self._training.steps_done > self._saved:
            try:
                self._checkpoint.save(self._training)
                self._saved = self._training.steps_done
            except (OSError, FloatingPointError) as error:
                warnings.warn(f"no checkpoint was saved: {error}", stacklevel=2)
        self.tried_at = time.monotonic()

    def kept(self, advice: str) -> str:
        if not self._saved:
            return "There is no checkpoint of this run"
        return f"Step {self._saved} is kept in {self._checkpoint.path}; {advice}"
