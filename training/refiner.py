"""Trains the learned prior, on generated objects alone.

A pool holds reconstructions under way. An update takes a few of them some steps further, and lowers
the logarithm of the error that they end with. So the network learns every stage of a long run.
"""

import argparse
import math
import random
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from inrgrad.priors.refiner import MOMENTUM, PERIOD, Refiner, State
from training.objects import Objects
from training.scans import Scan, filtered, random_scan
from training.soap import Soap

_SHAPES = {2: (96, 96), 3: (24, 48, 48)}
_BATCHES = {2: 4, 3: 2}
_UPDATES = {2: 7000, 3: 9000}
_RATE = 3e-3
_POOL, _STEPS = 24, 5  # runs under way; steps in an update
_LEAST_ERROR = 1e-3  # beside contrasts of about 1: less earns little


@dataclass
class Run:
    truth: Tensor
    scan: Scan
    state: State
    updates: int  # that remain


def new_run(objects: Objects, chance: random.Random, faults: float) -> Run:
    while (truth := objects.draw()).std() < 0.01:
        pass
    scan, zeros = random_scan(truth, chance, faults), torch.zeros_like(truth)
    return Run(truth, scan, State(zeros, scan.descent, scan.descent, zeros), chance.randint(2, 8))


def advance(refiner: Refiner, runs: list[Run], steps: int, chance: random.Random) -> Tensor:
    """Take the runs further, and return each step's mean logarithm of the squared error."""
    truth = torch.stack([run.truth for run in runs])
    scan = Scan(*map(torch.stack, zip(*(run.scan for run in runs), strict=True)))
    state = State(*map(torch.stack, zip(*(run.state for run in runs), strict=True)))
    axes, errors = list(range(1, truth.ndim)), []
    for step in range(steps + 1):
        powers = State(*(x.detach().square().mean(axes) for x in state))
        tuning = refiner.tuning(powers, scan.noise, scan.share)
        if step:
            error = (tuning.estimate(state) - truth).square().mean(axes)
            errors.append((error + _LEAST_ERROR**2).log().mean())
        if step == steps:
            break
        start, shifts = tuning.start(state), [chance.randrange(PERIOD) for _ in axes]
        shifted = [x.roll(shifts, axes) for x in (start, state.momentum, state.update)]
        (change,) = refiner(iter([refiner.inputs(*shifted, tuning)]), tuning, periodic=True)
        volume = (start + change.roll([-shift for shift in shifts], axes)).relu()
        descent = scan.descent - filtered(volume, scan.response)
        state = State(volume, descent, MOMENTUM * state.momentum + descent, volume - state.volume)
    for index, run in enumerate(runs):
        run.state, run.updates = State(*(x[index].detach() for x in state)), run.updates - 1
    return torch.stack(errors)


def train(ndim: int, updates: int, output: Path, faults: float, start: Path | None = None) -> None:
    seed, rate = (1, _RATE / 3) if start else (0, _RATE)
    torch.manual_seed(seed)
    refiner, objects, chance = Refiner(ndim), Objects(_SHAPES[ndim], seed), random.Random(seed)
    if start:
        refiner.load_state_dict(safetensors.torch.load_file(start))
    optimizer = Soap(refiner.parameters())
    pool = [new_run(objects, chance, faults) for _ in range(_POOL)]
    usual, score = math.inf, 0.0
    for update in range(1, updates + 1):
        chosen = chance.sample(range(_POOL), _BATCHES[ndim])
        steps = _STEPS if start or update > 0.04 * updates else 2  # the first lessons are short
        errors = advance(refiner, [pool[index] for index in chosen], steps, chance)
        (errors[-1] + 0.02 * errors[:-1].sum()).backward()
        size = float(nn.utils.clip_grad_norm_(refiner.parameters(), usual))
        usual = min(size, usual) * 0.08 + 0.94 * usual if update > 1 else size
        optimizer.step(rate * min(1, update / 20, 1.25 * (1 - (update - 1) / updates)))
        for index in chosen:
            run = pool[index]
            if not run.updates or (run.state.volume - run.truth).norm() > run.truth.norm():
                pool[index] = new_run(objects, chance, faults)
        score += (-10 / math.log(10) * errors[-1].item() - score) / min(update, 300)
        if update % 100 == 0 or update == updates:
            print(f"update {update} of {updates}: {score:.2f} dB", flush=True)
            weights = {name: tensor.half() for name, tensor in refiner.state_dict().items()}
            output.write_bytes(safetensors.torch.save(weights))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ndim", type=int, choices=(2, 3))
    parser.add_argument("output", type=Path, help="a .safetensors file")
    parser.add_argument("--updates", type=int)
    parser.add_argument("--faults", type=float, default=0.35, help="the share of faulty scans")
    parser.add_argument("--start", type=Path, help="weights to go on from, at a lower rate")
    given = parser.parse_args(argv)
    updates = given.updates or _UPDATES[given.ndim]
    train(given.ndim, updates, given.output, given.faults, given.start)


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # denormals are slow
    main()
