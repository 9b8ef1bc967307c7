"""Whole reconstructions by other libraries, each of which marks its volumes on a `Curve`."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.cases import Case
from benchmarks.peer_frames import MbirFrame, RtkFrame, SvmbirFrame


class Point(NamedTuple):
    iterations: int | None
    seconds: float
    psnr: float


class Curve:
    """Quality against time. The clock stands still while a volume is fetched and scored."""

    def __init__(self, case: Case) -> None:
        self.case, self.setup = case, 0.0
        self.points: list[Point] = []
        self._zero = time.perf_counter()
        self._excused: list[tuple[float, float]] = []

    def start(self) -> None:
        """Set the clock to 0. The time until the first start is the set-up."""
        now = time.perf_counter()
        self.setup, self._zero = self.setup or now - self._zero, now

    def excuse(self, seconds: float) -> None:
        """The last `seconds` were set-up too. What was excused before does not count twice."""
        end = time.perf_counter()
        begin, counted = end - seconds, 0.0
        while self._excused and self._excused[-1][1] > begin:
            first, last = self._excused.pop()
            begin, counted = min(begin, first), counted + last - first
        self._excused.append((begin, end))
        self.setup += end - begin - counted
        self._zero += end - begin - counted

    def mark(self, iterations: int | None, volume: Callable[[], Tensor]) -> None:
        now = time.perf_counter()
        self.points.append(Point(iterations, now - self._zero, self.case.score(volume()).psnr))
        self._zero += time.perf_counter() - now


def mbir(
    library: str, curve: Curve, marks: Sequence[int], weight_type: str, **parameters: Any
) -> None:
    """Coordinate descent with a qGGMRF prior, from the library's own FBP. Compiling is set-up."""
    frame = MbirFrame(library, curve.case.scan.geometry, curve.case.grid)
    model, y = frame.model, curve.case.scan.projections.numpy()
    model.set_params(**parameters)
    iterate, done = model.vcd_partition_iterator, 0

    def watched(*arguments: Any, **options: Any) -> Any:
        nonlocal done
        state, done = iterate(*arguments, **options), done + 1
        if done in marks:
            if library == "mbirjax":
                state[0].block_until_ready()
            curve.mark(done, lambda: frame.ours(model._gather_recon(state[0])))
        return state

    model.vcd_partition_iterator = watched
    np.random.seed(0)
    with (_jax_compiling if library == "mbirjax" else _torch_compiling)(curve):
        curve.start()
        plain = weight_type == "unweighted"
        model.recon(
            y,
            None if plain else import_module(library).gen_weights(y, weight_type),
            max_iterations=max(marks),
            stop_threshold_change_pct=0,
            logfile_path=None,
            print_logs=False,
        )


@contextmanager
def _torch_compiling(curve: Curve) -> Iterator[None]:
    from torch._dynamo import callback_handler

    starts: list[float] = []
    callback_handler.register_start_callback(lambda _: starts.append(time.perf_counter()))
    callback_handler.register_end_callback(
        lambda _: curve.excuse(time.perf_counter() - starts.pop())
    )
    try:
        yield
    finally:
        callback_handler.clear()


@contextmanager
def _jax_compiling(curve: Curve) -> Iterator[None]:
    from jax import monitoring

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            curve.excuse(seconds)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        monitoring.unregister_event_duration_listener(listen)


def svmbir(curve: Curve, marks: Sequence[int], **parameters: Any) -> None:
    """A run for each mark, which is the most iterations at each of its resolutions."""
    import svmbir

    y = curve.case.scan.projections.numpy()
    with tempfile.TemporaryDirectory() as cache:
        frame = SvmbirFrame(curve.case.scan.geometry, curve.case.grid, Path(cache))
        options = frame.arguments | frame.size | parameters
        svmbir.recon(y[:, :1], max_iterations=1, **options)  # the matrices are those of one slice
        for iterations in marks:
            curve.start()
            volume = svmbir.recon(y, max_iterations=iterations, **options)
            curve.mark(iterations, lambda volume=volume: frame.ours(volume))


def rtk_fdk(curve: Curve, hann: float) -> None:
    """`hann` is where the window cuts off, as a share of the highest frequency; 0 for none."""
    frame = RtkFrame(curve.case.scan.geometry, curve.case.grid)
    curve.start()
    volume = _fdk(frame, curve.case, hann)
    curve.mark(None, lambda: volume)


def rtk_tv(curve: Curve, marks: Sequence[int], hann: float, inner: int, gamma: float) -> None:
    """From FDK, rounds of `inner` conjugate gradient steps, positivity and TV denoising."""
    case = curve.case
    frame, done = RtkFrame(case.scan.geometry, case.grid), 0
    solver = frame.rtk.RegularizedConjugateGradientConeBeamReconstructionFilter[frame.Image].New()

    def watch() -> None:
        nonlocal done
        done += 1
        if done in marks:
            curve.mark(done, lambda: frame.ours(solver.GetOutput()))

    solver.AddObserver(frame.itk.IterationEvent(), watch)
    solver.SetGeometry(frame.geometry)
    solver.SetInputProjectionStack(frame.projections(case.scan.projections))
    solver.SetSupportMask(frame.theirs(case.grid.mask().float()))
    solver.SetMainLoop_iterations(max(marks))
    solver.SetCG_iterations(inner)
    solver.SetGammaTV(gamma)
    solver.SetCudaConjugateGradient(False)
    solver.SetDisableDisplacedDetectorFilter(True)
    curve.start()
    solver.SetInputVolume(frame.theirs(_fdk(frame, case, hann)))
    solver.Update()


def _fdk(frame: RtkFrame, case: Case, hann: float) -> Tensor:
    """With Parker's weights, which RTK leaves out of a full turn."""
    parker = frame.rtk.ParkerShortScanImageFilter[frame.Image].New()
    parker.SetInput(frame.projections(case.scan.projections))
    parker.SetGeometry(frame.geometry)
    fdk = frame.rtk.FDKConeBeamReconstructionFilter[frame.Image].New()
    fdk.SetInput(0, frame.theirs(torch.zeros(case.grid.shape)))
    fdk.SetInput(1, parker.GetOutput())
    fdk.SetGeometry(frame.geometry)
    fdk.GetRampFilter().SetHannCutFrequency(hann)
    fdk.Update()
    return frame.ours(fdk.GetOutput())


class Peer(NamedTuple):
    module: str
    run: Callable[..., None]


PEERS = {
    "mbirtorch": Peer("mbirtorch", partial(mbir, "mbirtorch")),
    "mbirjax": Peer("mbirjax", partial(mbir, "mbirjax")),
    "svmbir": Peer("svmbir", svmbir),
    "rtk-fdk": Peer("itk", rtk_fdk),
    "rtk-tv": Peer("itk", rtk_tv),
}
