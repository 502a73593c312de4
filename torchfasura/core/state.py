"""Context managers that run the caller's module and then restore its state."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.core.modules import own_attributes, registry_of, unsaved_buffers, walk_modules
from torchfasura.core.seeding import (
    GENERATORS,
    preserve_generators,
    seed_global_generators,
    usable_gpus_only,
)


@contextmanager
def preserve_state(
    module: nn.Module, device: torch.device | None = None, seed: int | None = None
) -> Iterator[None]:
    """Run a module in eval mode, reproducibly and without gradients, and then restore its state.

    This is `run_reproducibly` together with `preserve_modes`.
    """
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
        module: The caller's module.
        device: The device whose global generator is seeded, beside the CPU's.
        seed: For the global generators and the module's own. Without it the global ones start
            from 0, and the module's go on from where they are.
    """
    attributes = (
        value
        for _, submodule in walk_modules(module)
        for value in own_attributes(submodule).values()
    )
    own_generators = [value for value in attributes if isinstance(value, GENERATORS)]
    with (
        torch.no_grad(),
        usable_gpus_only(),
        _preserve_tensors(module),
        seed_global_generators(device, seed or 0),
        preserve_generators(own_generators, seed),
        preserve_generators(_sionna_generators(), (seed or 0) ^ 2**30),
    ):
        yield


@contextmanager
def preserve_modes(module: nn.Module) -> Iterator[None]:
    """After this block, put each layer of a module back in its training or eval mode."""
    modes = {submodule: submodule.training for submodule in module.modules()}
    try:
        yield
    finally:
        for submodule, mode in modes.items():
            if submodule.training != mode:
                submodule.train(mode)  # A layer may override this, to undo what `eval` did.
        for submodule, mode in modes.items():
            submodule.training = mode


@contextmanager
def _preserve_tensors(module: nn.Module) -> Iterator[None]:
    """After this block, restore any parameter or buffer of the module that has changed."""
    backups = [
        (registry, name, values, values.detach().clone())
        for _, submodule in walk_modules(module)
        for registry in (registry_of(submodule, "parameter"), registry_of(submodule, "buffer"))
        for name, values in registry.items()
        if _may_change(values, name in unsaved_buffers(submodule))
    ]
    try:
        yield
    finally:
        for registry, name, values, saved in backups:
            registry[name] = values
            if values.shape != saved.shape or not torch.equal(values, saved):
                values.data = saved


def _may_change(values: Tensor | None, is_unsaved: bool) -> bool:
    """Return True if a parameter or buffer needs a backup, because a call might change it.

    An integer array that the `state_dict` leaves out is taken for a constant look-up table. A
    codebook's tables are too large to copy for each frame. Lazy and sparse tensors are skipped.
    """
    if values is None or nn.parameter.is_lazy(values) or values.layout != torch.strided:
        return False
    return values.is_floating_point() or values.is_complex() or not (is_unsaved and values.ndim)


def _sionna_generators() -> list[Any]:
    """Return Sionna's global generators, from which its blocks draw, if Sionna is imported."""
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    if not hasattr(config, "torch_rng"):
        return []
    assert config is not None
    return [config.py_rng, config.np_rng, *map(config.torch_rng, config.available_devices)]
