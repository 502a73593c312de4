"""Another transmitter's tables, checked and packed as a codebook holds them."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.functional.modulation import HALF_ROOT
from torchfasura.polar import PolarCode
from torchfasura.scheme.pilots import DensePilots, Pilots, QpskPilots
from torchfasura.scheme.seeded_tables import Tables
from torchfasura.scheme.sizes import Scheme


def check_code(scheme: Scheme, information_set: Any, crc_polynomial: int | None) -> PolarCode:
    """The polar code of `Codebook.from_arrays`."""
    polynomial = None if crc_polynomial is None else int(crc_polynomial)
    if information_set is None:
        return scheme.polar_code(polynomial)
    order = _positions("information_set", information_set, scheme.code_length)
    size = scheme.payload_bits + scheme.crc_bits
    if len(order) > size and order[-size:] != sorted(order[-size:]):
        warnings.warn(
            f"information_set has more than {size} positions, so it is read as a reliability order "
            "and filled in rising position. To choose the order of filling, give exactly "
            f"{size} positions, and the others as frozen_set",
            stacklevel=3,
        )
    return scheme.polar_code(polynomial, order, rising=len(order) > size)


def frozen_columns(code: PolarCode, frozen_set: Any) -> np.ndarray | slice:
    """The columns of the user's frozen values, by rising position."""
    if frozen_set is None:
        return slice(None)
    positions = _positions("frozen_set", frozen_set, code.length)
    if sorted([*positions, *code.information_set]) != list(range(code.length)):
        raise InputError(
            f"frozen_set must list each of the {code.frozen_bits} positions outside the "
            "information set once, counted from zero"
        )
    return np.argsort(positions)


def check_tables(
    scheme: Scheme,
    pilots: Any,
    spreading: Any,
    spreading_choices: Any,
    frozen_values: Any,
    interleavers: Any,
    columns: np.ndarray | slice = slice(None),
) -> Tables:
    """The tables of `Codebook.from_arrays`."""
    count, chips = scheme.indices, scheme.spreading_length
    if spreading_choices is None:
        sequences = _array("spreading", spreading, count, scheme.symbols, chips).flatten(0, 1)
        choices = torch.arange(len(sequences), dtype=torch.int32).view(-1, scheme.symbols)
    else:
        sequences = _array("spreading", spreading, len(spreading), chips)
        choices = _whole(
            "spreading_choices", spreading_choices, count, scheme.symbols, len(sequences)
        )
    if frozen_values is None:
        frozen_values = np.zeros((1, scheme.frozen_bits))
    frozen = _whole("frozen_values", frozen_values, count, scheme.frozen_bits, 2)
    positions = torch.arange(scheme.code_length, dtype=torch.int32).unsqueeze(0)
    if interleavers is None:
        interleavers = positions
    orders = _whole("interleavers", interleavers, count, scheme.code_length, scheme.code_length)
    if (np.sort(orders.numpy(), -1) != positions.numpy()).any():
        raise InputError("each row of interleavers must be a permutation, counted from zero")
    book = pilots if isinstance(pilots, Pilots) else _pilot_book(scheme, pilots)
    _check_energy("a pilot", book(torch.arange(min(count, 4096))), scheme.pilot_energy)
    _check_energy("a spreading sequence", sequences[:65536], scheme.symbol_energy)
    packed = np.packbits(frozen.byte().numpy()[:, columns], axis=-1, bitorder="little").copy()
    sequences = sequences.to(torch.complex64)
    return Tables(book, sequences, choices, torch.from_numpy(packed), orders.short())


def pack_pilots(negative: np.ndarray, amplitude: float) -> QpskPilots:
    """QPSK pilots from `[J, 2·n_p]`, true where a real or imaginary part is negative."""
    packed = np.packbits(negative, axis=-1, bitorder="little")
    packed = np.ascontiguousarray(np.pad(packed, [(0, 0), (0, -packed.shape[1] % 8)]))
    return QpskPilots(torch.from_numpy(packed), negative.shape[1] // 2, amplitude)


def _pilot_book(scheme: Scheme, pilots: Any) -> Pilots:
    samples = _array("pilots", pilots, scheme.indices, scheme.pilot_length).to(torch.complex64)
    if len(samples) != scheme.indices:
        raise InputError(f"axis 0 of pilots must have {scheme.indices} entries, got {len(samples)}")
    parts = torch.view_as_real(samples).flatten(1)
    least, most = parts.abs().aminmax()
    if most - least > 1e-6 * most:
        return DensePilots(samples)
    return pack_pilots((parts < 0).numpy(), float(most) / HALF_ROOT)


def _array(name: str, values: Any, rows: int, *rest: int) -> Tensor:
    array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, got {array.dtype}")
    if array.shape not in [(rows, *rest), (1, *rest)]:
        hint = ": transpose it" if sorted(array.shape) == sorted((rows, *rest)) else ""
        raise InputError(f"{name} must have shape {[rows, *rest]}, got {list(array.shape)}{hint}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def _whole(name: str, values: Any, rows: int, columns: int, bound: int) -> Tensor:
    array = _array(name, values, rows, columns)
    whole = array.real.int() if array.is_complex() else array.int()
    if (whole.numpy() != array.numpy()).any() or (whole < 0).any() or (whole >= bound).any():
        raise InputError(f"{name} must hold whole numbers from 0 to {bound - 1}")
    return whole


def _positions(name: str, values: Any, length: int) -> list[int]:
    row = np.asarray(values).reshape(1, -1)
    return list(_whole(name, row, 1, row.size, length)[0].tolist())


def _check_energy(name: str, rows: Tensor, expected: float) -> None:
    found = float(rows.to(torch.complex64).abs().square().sum(-1).mean())
    if not 0.8 < found / expected < 1.25:
        raise InputError(
            f"{name} has mean energy {found:.4g}, but with unit-energy symbols and signals the "
            f"scheme needs {expected:.4g}: rescale it, or set the scheme's pilot_boost"
        )
