"""A rough pilot scan with 8-bit tables, which moves half as many bytes as the exact scan."""

from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic
from torch import Tensor

from torchfasura.kernels.compiling import aligned_zeros, numba_kernel
from torchfasura.kernels.scan import LANES, pad_to_lanes, sum_over_antenna_groups
from torchfasura.kernels.threads import in_parallel

# The number of look-up tables whose entries are added in 8 bits, before widening to 16.
TABLES_PER_PASS = 8
# The number of pilots that a thread scans in one call.
PILOTS_PER_BLOCK = 8192
# The RMS of a quantised row, in steps. A sum of 64 rows then saturates at five deviations.
ROW_RMS = 3.2
# The number of fractional bits that are kept until a table's entry is complete.
FRACTION_BITS = 5


def screen(pilot_bytes: Tensor, received: Tensor) -> Tensor:
    """Approximate the energies `[J]` of `kernels.scan.scan`, from the same arguments.

    For an unused pilot, the error is a twentieth of the energy's standard deviation. A pilot that
    holds much of the power saturates, so its energy is too low but still stands out.
    """
    return sum_over_antenna_groups(_add_group_energies, pilot_bytes, received)


def _add_group_energies(signs: np.ndarray, rows: Tensor, energies: np.ndarray) -> None:
    """Quantise the `rows` of up to 64 antennas, and add each pilot's rough energy in place."""
    # However uneven the rows, no entry may pass 127, nor all of them together 2^15.
    groups = torch.nn.functional.pad(rows.abs(), (0, 0, 0, -len(rows) % 8)).unflatten(0, (-1, 8))
    min_steps = torch.maximum(groups.sum(1).amax(0) / 126, groups.sum((0, 1)) / 30000)
    steps = torch.maximum(rows.square().mean(0).sqrt() / ROW_RMS, min_steps).clamp_min(1e-30)
    quantised, weights = pad_to_lanes(signs, rows / steps * 2**FRACTION_BITS, steps)
    in_parallel(
        lambda start, stop: _screen_block(
            signs[start:stop], quantised, weights, energies[start:stop]
        ),
        len(signs),
        PILOTS_PER_BLOCK,
        PILOTS_PER_BLOCK // 4,
    )
    # Rounding adds a variance of 1/12 for each table entry, which would bias the energies.
    energies -= weights.sum() * len(groups) / 12


@intrinsic
def _add_entries(_: Any, sums: Any, tables: Any, signs: Any) -> Any:
    """Do `sums[:] += Σ_i tables[i, signs[i], :]`, with saturating 8-bit additions over i.

    The arguments are memory addresses. This is written in LLVM's IR, since Numba would widen each
    term before adding.
    """

    def emit_ir(_: Any, builder: Any, __: Any, addresses: Any) -> None:
        """Emit the vector loads, additions and the store."""
        byte, int64 = ir.IntType(8), ir.IntType(64)
        narrow, wide = ir.VectorType(byte, LANES), ir.VectorType(ir.IntType(16), LANES)
        kind = ir.FunctionType(narrow, [narrow, narrow])
        add = get_or_insert_function(builder.module, kind, f"llvm.sadd.sat.v{LANES}i8")

        def pointer_at(address: Any, offset: Any, kind: Any) -> Any:
            """Return a pointer of type `kind` to `address + offset`."""
            return builder.inttoptr(builder.add(address, offset), kind.as_pointer())

        total = None
        for table in range(TABLES_PER_PASS):
            entry = builder.zext(
                builder.load(pointer_at(addresses[2], int64(table), byte), typ=byte), int64
            )
            offset = builder.mul(builder.add(entry, int64(256 * table)), int64(LANES))
            row = builder.load(pointer_at(addresses[1], offset, narrow), align=64, typ=narrow)
            total = row if total is None else builder.call(add, [total, row])
        target = pointer_at(addresses[0], int64(0), wide)
        total = builder.add(builder.load(target, align=64, typ=wide), builder.sext(total, wide))
        builder.store(total, target, align=64)

    return types.void(types.uint64, types.uint64, types.uint64), emit_ir


@numba_kernel()
def _tabulate_signed_sums(rows: np.ndarray, halves: np.ndarray, table: np.ndarray) -> None:
    """Fill int8 `table [256, LANES]` with all signed sums of 8 `rows`, rounded to whole steps.

    `halves [2, 16, LANES]` is working memory for the signed sums of each four rows.
    """
    for half in range(2):
        for entry in range(16):
            halves[half, entry] = half << (FRACTION_BITS - 1)
            for bit in range(4):
                sign = np.int16(1 - 2 * (entry >> bit & 1))
                for lane in range(LANES):
                    halves[half, entry, lane] += sign * rows[4 * half + bit, lane]
    for entry in range(256):
        low, high = np.uint64(entry & 15), np.uint64(entry >> 4)
        for lane in range(LANES):
            table[entry, lane] = (
                np.int16(halves[0, low, lane] + halves[1, high, lane]) >> FRACTION_BITS
            )


@numba_kernel(fastmath=True)
def _screen_block(
    signs: np.ndarray, quantised: np.ndarray, weights: np.ndarray, energies: np.ndarray
) -> None:
    """Add to `energies [N]` the rough squared correlations of N pilots with `quantised` rows.

    Each byte of `signs [N, bytes]` picks one of the 256 tabulated sums of its 8 rows.
    """
    sums = aligned_zeros((len(signs), LANES), np.int16)
    tables = aligned_zeros((TABLES_PER_PASS, 256, LANES), np.int8)
    halves = aligned_zeros((2, 16, LANES), np.int16)
    for first in range(0, signs.shape[1], TABLES_PER_PASS):
        for table in range(TABLES_PER_PASS):
            _tabulate_signed_sums(
                quantised[8 * (first + table) : 8 * (first + table + 1)], halves, tables[table]
            )
        for pilot in range(len(signs)):
            _add_entries(
                np.uint64(sums.ctypes.data + 2 * LANES * pilot),
                np.uint64(tables.ctypes.data),
                np.uint64(signs.ctypes.data + pilot * signs.shape[1] + first),
            )
    for pilot in range(len(signs)):
        total = np.float32(0)
        for lane in range(LANES):
            correlation = np.float32(sums[pilot, lane])
            total += weights[lane] * correlation * correlation
        energies[pilot] += total
    tables[0, 0, 0] = 0  # Without this use, Numba could free the tables while they are read.
