"""tiny-cuda-nn's hash grid, in the architecture of `HashGrid`."""

from torch import Tensor, nn

from .. import checks

_LEVELS, _COARSEST = 16, 16


class _Float32Output(nn.Module):
    """Keeps whatever is applied to a float16 network's output in float32."""

    _CLOSED = True

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, points: Tensor) -> Tensor:
        return self.network(points).float()


def tcnn_hash_grid(dim: int, resolution: int, *, seed: int = 0) -> nn.Module:
    """A network on the current GPU whose finest level has `resolution` nodes a side."""
    if checks.integer("dim", dim) not in (2, 3):
        raise ValueError(f"a hash grid's dim must be 2 or 3, got {dim}")
    growth = max(checks.integer("resolution", resolution) / _COARSEST, 1) ** (1 / (_LEVELS - 1))
    try:
        import tinycudann
    except (ImportError, OSError) as error:  # it raises OSError where it finds no GPU
        raise ModuleNotFoundError(
            f"tiny-cuda-nn cannot be imported ({error}); it needs an NVIDIA GPU and a build from "
            'github.com/NVlabs/tiny-cuda-nn. The model "hash" has the same architecture'
        ) from error
    encoding = {
        "otype": "HashGrid",
        "n_levels": _LEVELS,
        "n_features_per_level": 2,
        "log2_hashmap_size": 19,
        "base_resolution": _COARSEST,
        "per_level_scale": growth,
    }
    perceptron = {
        "otype": "FullyFusedMLP",
        "activation": "ReLU",
        "output_activation": "None",
        "n_neurons": 64,
        "n_hidden_layers": 2,
    }
    seed = checks.integer("seed", seed, minimum=0)
    return _Float32Output(tinycudann.NetworkWithInputEncoding(dim, 1, encoding, perceptron, seed))
