"""A module that treats its callers as `tinycudann` does, and needs no GPU.

These behaviours are those of its Python binding: one flat float32 parameter that is cast to
float16 at each call; batches padded to 256; a float16 output that is a strided view; the incoming
gradient multiplied by 128 in float16; the parameter's gradient returned in float16 and divided
there; no second derivative. Coordinates outside [0, 1] wrap. The network itself is a small one,
but `FullSize` has as many parameters as the usual table.
"""

import itertools

import torch
from torch import nn

LOSS_SCALE, GRANULARITY, PADDED_OUTPUTS = 128.0, 256, 16
CELLS, FEATURES, WIDTH = 8, 4, 16


class NetworkWithInputEncoding(nn.Module):
    def __init__(self, n_input_dims, n_output_dims, encoding_config, network_config, seed=1337):
        super().__init__()
        self.n_input_dims, self.n_output_dims = n_input_dims, n_output_dims
        self.encoding_config, self.network_config = encoding_config, network_config
        self.dtype, self.loss_scale, self.seed = torch.float16, LOSS_SCALE, seed
        self.sizes = CELLS**n_input_dims * FEATURES, FEATURES * WIDTH, WIDTH * PADDED_OUTPUTS
        noise = torch.rand(sum(self.sizes), generator=torch.Generator().manual_seed(seed))
        self.params = nn.Parameter((noise - 0.5).half().float())

    def forward(self, x):
        padded = nn.functional.pad(x.float(), (0, 0, 0, -len(x) % GRANULARITY))
        return _Half.apply(self, padded, self.params.half())[: len(x), : self.n_output_dims]

    def exact(self, x):
        """The same function with no float16 and no loss scale."""
        return self.compute(x, self.params)[:, : self.n_output_dims]

    def compute(self, x, params):
        table, first, last = params[: sum(self.sizes)].split(self.sizes)
        position, features = x * CELLS, 0
        strides = CELLS ** torch.arange(self.n_input_dims, device=x.device)
        for corner in itertools.product((0, 1), repeat=self.n_input_dims):
            node = position.floor() + x.new_tensor(corner)
            weight = (1 - (position - node).abs()).prod(1, keepdim=True)
            entry = (node.long() % CELLS * strides).sum(1)
            features = features + weight * table.view(-1, FEATURES)[entry]
        return (features @ first.view(FEATURES, WIDTH)).relu() @ last.view(WIDTH, -1)


class FullSize(NetworkWithInputEncoding):
    def __init__(self, n_input_dims):
        super().__init__(n_input_dims, 1, {}, {})
        self.params = nn.Parameter(torch.cat([self.params.detach(), torch.zeros(2**19 * 16 * 2)]))


class _Half(torch.autograd.Function):
    @staticmethod
    def forward(ctx, module, x, params):
        ctx.module = module
        ctx.save_for_backward(x, params)
        return module.compute(x, params.float()).half()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        x, params = ctx.saved_tensors
        with torch.enable_grad():
            params = params.float().requires_grad_()
            output = ctx.module.compute(x, params)
        (summed,) = torch.autograd.grad(output, params, (grad * LOSS_SCALE).float())
        return None, None, summed.half() / LOSS_SCALE
