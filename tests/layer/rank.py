"""One of the three processes of test_distributed.py: `python -m tests.layer.rank RANK FOLDER`."""

import copy
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import inrgrad
from tests.layer.problems import data_for, model, projector
from tests.priors.examples import Hessian

SUBSETS = [0, 3, 6], [1, 4], [2, 5]

# dimensions, model, options of the layer, options of the call
PRIOR = {"prior": inrgrad.TotalVariation(0.1)}
CASES = {
    "uniform": (2, "siren", {}, {}),
    "exact": (3, "hash", {"fraction": 1}, {"views": [4, 1]}),
    "stratified, held prior": (3, "hash", {"sampling": "stratified"}, PRIOR),
    "streamed prior": (3, "fourier", {"path": "streamed", "chunk_size": 64}, PRIOR),
    "held tiles": (3, "hash", {"fraction": 0.3}, {"prior": Hessian()}),
    "streamed tiles": (2, "siren", {"path": "streamed", "fraction": 0.2}, {"prior": Hessian()}),
    "times": (2, "hash", {}, {"times": torch.arange(7) % 3 / 3, **PRIOR}),
    "learned geometry": (3, "hash", {"sampling": "importance"}, {"views": [4, 1]}),
    "importance": (2, "hash", {"sampling": "importance"}, {}),
    "dense, volume": (2, "user", {"path": "dense"}, {"return_volume": True}),
    "fewer samples than ranks": (2, "user", {"count": 1}, {}),
    "one voxel": (2, "user", {"sampling": "importance"}, {"return_volume": True, **PRIOR}),
}


def step(case, device, group=None, seed=0):
    """The outputs of a call, the volume, and the gradients."""
    ndim, name, options, call = CASES[case]
    fov = torch.arange(19 * 23).view(19, 23) == 200 if case == "one voxel" else "cylinder"
    inr = model(name, ndim + ("times" in call))
    inr.unused = torch.nn.Parameter(torch.zeros(1))
    with torch.no_grad():
        for tensor in inr.state_dict().values():
            tensor += seed  # every rank but the first starts somewhere else
    A = projector(ndim, fov)
    if case == "learned geometry":
        sod = torch.tensor(60.0, requires_grad=True)
        A = inrgrad.Projector(replace(A.geometry, sod=sod), A.grid)
    layer = inrgrad.INRProjection(inr.to(device), A, seed=seed, group=group, **options)
    layer = copy.deepcopy(layer)
    outputs = layer(**call)
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    sum((output - 1).square().sum() for output in outputs).backward()
    assert layer.inr.unused.grad is None
    volume = layer.volume(time=0.5 if "times" in call else None)
    gradients = [p.grad for p in layer.parameters() if p.grad is not None]
    gradients += [source.tensor.grad for source in layer.projector.geometry.sources()]
    return [t.detach().cpu() for t in (*outputs, volume, *gradients)]


SURROGATES = {
    "streamed": ("siren", None),
    "total variation": ("user", 0.1 * PRIOR["prior"]),
    "tiles": ("siren", Hessian()),
    "learned": ("hash", inrgrad.LearnedPrior()),
}


def surrogate_step(case, device, group=None):
    """The data term, the estimate of the bound and its gradient, after the weights have moved."""
    (name, prior), A = SURROGATES[case], projector(3)
    layer = inrgrad.INRProjection(model(name, 3).to(device), A, 0.3, seed=0, group=group)
    surrogate = inrgrad.Surrogate(layer, data_for(A, device), prior=prior)
    value = surrogate.update([4, 1, 2])
    for parameter in layer.parameters():
        parameter.data *= 1.05
    (bound := surrogate()).backward()
    return [t.detach().cpu() for t in (value, bound, *(p.grad for p in layer.parameters()))]


def own_views(rank, device):
    """Two steps under DistributedDataParallel."""
    A, inr = projector(2), model("hash", 2).to(device)
    layer = DistributedDataParallel(inrgrad.INRProjection(inr, A, 1, chunk_size=100))
    views, y = SUBSETS[rank], data_for(A, device)
    for _ in range(2):
        inr.zero_grad()
        inrgrad.LeastSquares()(layer(views), y[views]).backward()
    return [p.grad.cpu() for p in inr.parameters()]


def own_views_in_a_group(rank, device):
    layer = inrgrad.INRProjection(model("user", 2).to(device), projector(2), group=dist.group.WORLD)
    try:
        layer([rank])
    except RuntimeError as error:
        return str(error)


def main(rank, folder):
    torch.set_num_threads(1)
    gpus = torch.cuda.device_count() >= 3
    device = torch.device("cuda", rank) if gpus else torch.device("cpu")
    if gpus:
        torch.cuda.set_device(device)
    dist.init_process_group(
        "nccl" if gpus else "gloo", (folder / "store").as_uri(), timedelta(minutes=2), 3, rank
    )
    pair = dist.new_group([1, 2])  # its first rank is not rank 0
    results = {3: {case: step(case, device, dist.group.WORLD, rank) for case in CASES}}
    if rank:
        results[2] = {case: step(case, device, pair, rank - 1) for case in CASES}
    results |= {"ddp": own_views(rank, device), "mismatch": own_views_in_a_group(rank, device)}
    results |= {case: surrogate_step(case, device, dist.group.WORLD) for case in SURROGATES}
    torch.save(results, folder / f"{rank}.pt")
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
