"""Small tensor helpers shared by every layer."""

import copy
from functools import lru_cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError
from torchfasura.core.plain import from_numpy, to_plain

Module = TypeVar("Module", bound=nn.Module)


def power(values: Tensor) -> Tensor:
    """Squared magnitude of complex values, without the square root that `abs` takes."""
    return (values * values.conj()).real


def energy(values: Tensor) -> Tensor:
    """Squared norm along the last axis of complex values."""
    return torch.view_as_real(values.resolve_conj()).square().sum((-2, -1))


def cached_constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, made once: a copy from the host stalls CUDA. Do not change it."""
    return _constant(values, like.dtype, like.device)


@lru_cache(maxsize=64)
def _constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def not_finite(values: Tensor) -> Tensor:
    """`~values.isfinite()`, in fewer calls."""
    return (0 * values).isnan()


def real_imag_pairs(values: Tensor) -> Tensor:
    """Real and imaginary parts in turn: complex `[..., T]` to real `[..., 2T]`."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def real_rows(samples: Tensor) -> Tensor:
    """`[..., 2n, 2M]` for `[..., n, M]`: `parts_of(x) @ real_rows(R)` is `parts_of(xᴴR)`."""
    return real_imag_pairs(torch.stack([samples, -1j * samples], -2)).flatten(-3, -2)


def take_rows(values: Tensor, picks: Tensor) -> Tensor:
    """Pick rows within each frame: `[..., C, *rest]` and `[..., N]` give `[..., N, *rest]`."""
    axis, rest = picks.ndim - 1, values.shape[picks.ndim :]
    if not values.is_cpu:  # one call, where the CPU is faster with four
        places = picks.view(*picks.shape, *[1] * len(rest)).expand(*picks.shape, *rest)
        return values.gather(axis, places)
    rows, frames = values.shape[axis], picks.shape[:-1]
    starts = torch.arange(frames.numel(), device=picks.device).view(*frames, 1) * rows
    return lookup(values.flatten(0, axis), picks + starts)


def lookup(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, by the faster `index_select`."""
    return table.index_select(0, rows.flatten()).view(*rows.shape, *table.shape[1:])


def first_true(mask: Tensor, count: int) -> Tensor:
    """Positions of the first `count` true entries of `mask [..., C]`, padded with false ones."""
    return mask.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :count]


def plain_settings(module: nn.Module) -> dict[str, int | float | str]:
    """A module's numbers and names, by which a result file tells it from another."""
    found = {key: to_plain(value) for key, value in vars(module).items() if key != "training"}
    return {key: value for key, value in found.items() if isinstance(value, int | float | str)}


def on_device(module: Module, device: torch.device) -> Module:
    """The module if it is on `device`, and else a copy there. `.to` would move the caller's own."""
    return module if is_on(module, device) else copy.deepcopy(module).to(device)


def is_on(module: nn.Module, device: torch.device) -> bool:
    """Whether all of a module's parameters and buffers are there."""
    return all(values.device == device for values in (*module.parameters(), *module.buffers()))


def has_parameters(module: nn.Module) -> bool:
    """Whether it has any, frozen or not."""
    return any(True for _ in module.parameters())


def is_trainable(module: nn.Module | None) -> bool:
    """Whether it has a parameter that requires a gradient."""
    return module is not None and any(values.requires_grad for values in module.parameters())


def in_precision_of(module: nn.Module, received: Tensor) -> Tensor:
    """`received`, as complex128 if the module's real parameters have been made double."""
    real = {p.dtype for p in module.parameters() if p.is_floating_point()}
    return received.to(torch.complex128) if real == {torch.float64} else received


def as_bits(name: str, bits: Tensor, length: int) -> Tensor:
    """Check that `bits` is `[..., length]` of zeros and ones, and return it as uint8."""
    if not isinstance(bits := from_numpy(bits), Tensor):
        raise InputError(f"{name} must be a tensor, got {type(bits).__name__}: use torch.as_tensor")
    if bits.shape[-1:] != (length,):
        hint = ": transpose the last two axes" if bits.shape[-2:-1] == (length,) else ""
        raise InputError(
            f"the last axis of {name} must hold {length} bits, got shape {list(bits.shape)}{hint}"
        )
    if ((bits != 0) & (bits != 1)).any():
        raise InputError(f"{name} must hold only 0 and 1")
    return bits.to(torch.uint8)


def as_integers(values: Tensor) -> Tensor:
    """Complex values as int32 bit patterns, which `.to(dtype)` and `.half()` leave alone."""
    return torch.view_as_real(values.to(torch.complex64).contiguous()).view(torch.int32)


def from_integers(patterns: Tensor) -> Tensor:
    """The complex64 values behind `as_integers`."""
    return torch.view_as_complex(patterns.view(torch.float32))


def unpack_bits(packed: Tensor, count: int) -> Tensor:
    """The first `count` bits of uint8 `[..., bytes]`, least significant first."""
    shifts = torch.arange(8, dtype=torch.uint8, device=packed.device)
    return (packed.unsqueeze(-1) >> shifts & 1).flatten(-2)[..., :count]


def where_rows(mask: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """`torch.where` on rows: `mask [..., C]` picks between two `[..., C, *rest]`."""
    return torch.where(
        mask.view([*mask.shape, *[1] * (chosen.ndim - mask.ndim)]), chosen, otherwise
    )


def put_rows(values: Tensor, picks: Tensor, rows: Tensor, mask: Tensor) -> Tensor:
    """A copy of `values` with `rows` at the distinct `picks`, where `mask`. Undoes `take_rows`."""
    rows = where_rows(mask, rows, take_rows(values, picks))
    places = picks.view(*picks.shape, *[1] * (rows.ndim - picks.ndim)).expand_as(rows)
    return values.scatter(picks.ndim - 1, places, rows)


def equal_rows(bits: Tensor, others: Tensor) -> Tensor:
    """Which rows of bits `[..., C, B]` equal which of `[..., D, B]`: bool `[..., C, D]`."""
    # Counting disagreements keeps zero exact at any precision.
    ones, other_ones = bits.float(), others.float()
    return ones @ (1 - other_ones).mT + (1 - ones) @ other_ones.mT == 0
