"""Trains the learned prior, on generated objects alone.

A pool holds reconstructions under way. An update takes a few of them some steps further, and lowers
the logarithm of the error that they end with. So the network learns every stage of a long run.
"""

import argparse
import math
import random
import time
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from inrgrad.priors.refiner import MOMENTUM, PERIOD, Refiner, State
from training.soap import Soap
from training.supply import Supply
from training.tasks import Hessians, Task

_SHAPES = {2: (160, 160), 3: (40, 72, 72)}
_BATCHES = {2: (8, 28), 3: (7, 9)}  # on the projector, and under a mask of frequencies
_RATE = 2.5e-3
_POOL, _STEPS = 5, 5  # batches under way; steps in an update
_LEAST_ERROR = 1e-3  # beside contrasts of about 1: less earns little
_EARLIER = 0.08  # the weight of each step before an update's last


@dataclass
class Run:
    task: Task
    updates: int  # that remain
    state: State

    @classmethod
    def of(cls, task: Task, updates: int) -> "Run":
        descent = task.descent - Hessians.apply(task.start[None], [task])[0]
        return cls(task, updates, State(task.start, descent, descent, torch.zeros_like(descent)))


def advance(refiner: Refiner, runs: list[Run], steps: int, chance: random.Random) -> Tensor:
    """Take the runs further. Returns the logarithms of their squared errors, `[steps, runs]`."""
    tasks = [run.task for run in runs]
    truth, inside, first, noise, share = (
        torch.stack([getattr(task, name) for task in tasks])
        for name in ("truth", "inside", "descent", "noise", "share")
    )
    state = State(*map(torch.stack, zip(*(run.state for run in runs), strict=True)))
    axes, errors = list(range(1, truth.ndim)), []
    voxels = inside.sum(axes)
    for step in range(steps + 1):
        powers = State(*(x.detach().square().sum(axes) / voxels for x in state))
        tuning = refiner.tuning(powers, noise, share.clamp(1e-3, 1))
        if step:
            error = (tuning.estimate(state) - truth).square().sum(axes) / voxels
            errors.append((error + _LEAST_ERROR**2).log())
        if step == steps:
            break
        start, shifts = tuning.start(state), [chance.randrange(PERIOD) for _ in axes]
        shifted = [x.roll(shifts, axes) for x in (start, state.momentum, state.update)]
        (change,) = refiner(iter([refiner.inputs(*shifted, tuning)]), tuning)
        volume = (start + change.roll([-shift for shift in shifts], axes)).relu() * inside
        descent = first - Hessians.apply(volume, tasks)
        state = State(volume, descent, MOMENTUM * state.momentum + descent, volume - state.volume)
    for run, *parts in zip(runs, *(x.detach() for x in state), strict=True):
        run.state, run.updates = State(*(x.clone() for x in parts)), run.updates - 1
    return torch.stack(errors)


def train(ndim: int, output: Path, seconds: float, start: Path | None, workers: int) -> None:
    """The rate falls with the time, since that is what a GPU is had for."""
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    shares = (workers - workers // 3, workers // 3)
    supplies = [Supply(_SHAPES[ndim], not kind, shares[kind]) for kind in (0, 1)]
    torch.manual_seed(0)
    refiner, chance = Refiner(ndim).to(device), random.Random(0)
    if start:
        refiner.load_state_dict(safetensors.torch.load_file(start))
    optimizer, batch = Soap(refiner.parameters()), _BATCHES[ndim]

    def new_run(kind: int, instead: Task | None = None) -> Run:
        task = supplies[kind].take(waits=instead is None) or instead
        return Run.of(task.to(device), chance.randint(2, 7))

    pools = [[new_run(kind) for _ in range(batch[kind])] for kind in (0, 1)]
    usual, scores, update, began = torch.tensor(math.inf), torch.zeros(2), 0, time.monotonic()
    while (spent := (time.monotonic() - began) / seconds) < 1:
        update += 1
        chosen = [(k, i) for k in (0, 1) for i in chance.sample(range(len(pools[k])), batch[k])]
        steps = _STEPS if start or spent > 0.04 else 2  # the first lessons are short
        errors = advance(refiner, [pools[kind][i] for kind, i in chosen], steps, chance)
        both = sum(part.mean(1) for part in errors.split(batch, 1)) / 2
        (both[-1] + _EARLIER * both[:-1].sum()).backward()
        size = nn.utils.clip_grad_norm_(refiner.parameters(), float(usual)).cpu()
        if size.isfinite():
            usual = size.minimum(usual) * 0.08 + 0.94 * usual if usual.isfinite() else size
            optimizer.step(_RATE * min(1, update / 40, 1.25 * (1 - spent)))
        refiner.zero_grad()
        last = -10 / math.log(10) * errors[-1].detach().cpu()
        for (kind, i), score in zip(chosen, last.tolist(), strict=True):
            if not pools[kind][i].updates or not score > 8:  # dB: it has diverged
                pools[kind][i] = new_run(kind, pools[kind][i].task)
        for kind, pool in enumerate(pools):
            if len(pool) < _POOL * batch[kind]:
                pool.append(new_run(kind, chance.choice(pool).task))
        means = torch.stack([part.nanmean() for part in last.split(batch)])
        scores.lerp_(means, 1 / min(update, 200))
        if update % 100 == 0:
            print(
                f"update {update}, {spent:.0%}: {scores[0]:.2f} and {scores[1]:.2f} dB", flush=True
            )
            _save(refiner, output)
    _save(refiner, output)
    print(f"{update} updates")
    for supply in supplies:
        supply.close()


def _save(refiner: Refiner, output: Path) -> None:
    weights = {name: tensor.half().cpu() for name, tensor in refiner.state_dict().items()}
    output.write_bytes(safetensors.torch.save(weights))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ndim", type=int, choices=(2, 3))
    parser.add_argument("output", type=Path, help="a .safetensors file")
    parser.add_argument("--seconds", type=float, default=360)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--workers", type=int, default=0, help="processes that make the scans")
    given = parser.parse_args(argv)
    train(given.ndim, given.output, given.seconds, given.start, given.workers)


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # denormals are slow
    main()
