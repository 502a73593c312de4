"""Running the caller's module, and handing it back as it was."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.core.modules import own_attributes, registry_of, unsaved_buffers, walk_modules
from torchfasura.core.seeding import GENERATORS, preserve_generators, seeded, usable_gpus_only


@contextmanager
def preserve_state(
    module: nn.Module, device: torch.device | None = None, seed: int | None = None
) -> Iterator[None]:
    """`run_reproducibly`, in eval mode. Each layer's mode is then put back too."""
    with run_reproducibly(module, device, seed), preserve_modes(module):
        module.eval()
        yield


@contextmanager
def run_reproducibly(
    module: nn.Module, device: torch.device | None, seed: int | None
) -> Iterator[None]:
    """Run a module without gradients, and with the same random numbers every time.

    Its weights, its running statistics and all generators are then put back.

    Args:
        module: The caller's.
        device: Whose global generator to seed, beside the CPU's.
        seed: For the global generators and the module's own. Without it the global ones start
            from 0, and the module's go on from where they are.
    """
    held = (value for _, part in walk_modules(module) for value in own_attributes(part).values())
    own = [value for value in held if isinstance(value, GENERATORS)]
    with (
        torch.no_grad(),
        usable_gpus_only(),
        _preserve_tensors(module),
        seeded(device, seed or 0),
        preserve_generators(own, seed),
        preserve_generators(_sionnas_generators(), (seed or 0) ^ 2**30),
    ):
        yield


@contextmanager
def preserve_modes(module: nn.Module) -> Iterator[None]:
    """Put each layer back in the mode that it had."""
    modes = {part: part.training for part in module.modules()}
    try:
        yield
    finally:
        for part, mode in modes.items():
            if part.training != mode:
                part.train(mode)  # which a layer may override, to undo what `eval` did
        for part, mode in modes.items():
            part.training = mode


@contextmanager
def _preserve_tensors(module: nn.Module) -> Iterator[None]:
    kept = [
        (table, name, values, values.detach().clone())
        for _, part in walk_modules(module)
        for table in (registry_of(part, "parameter"), registry_of(part, "buffer"))
        for name, values in table.items()
        if _may_change(values, name in unsaved_buffers(part))
    ]
    try:
        yield
    finally:
        for table, name, values, saved in kept:
            table[name] = values
            if values.shape != saved.shape or not torch.equal(values, saved):
                values.data = saved


def _may_change(values: Tensor | None, is_unsaved: bool) -> bool:
    """Unsaved integers are look-up tables. A codebook's are too large to copy for each frame."""
    if values is None or nn.parameter.is_lazy(values) or values.layout != torch.strided:
        return False
    return values.is_floating_point() or values.is_complex() or not (is_unsaved and values.ndim)


def _sionnas_generators() -> list[Any]:
    """A user's Sionna blocks draw from these, and not from torch's."""
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    if not hasattr(config, "torch_rng"):
        return []
    assert config is not None
    return [config.py_rng, config.np_rng, *map(config.torch_rng, config.available_devices)]
