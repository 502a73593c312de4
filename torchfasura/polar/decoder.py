"""The CRC-aided list decoder: chooses the compiled, fused or tensorised search, and a word."""

from collections.abc import Callable
from typing import NamedTuple, SupportsInt

import numpy as np
import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.limits import MAX_LIST_SIZE
from torchfasura.core.plain import from_numpy
from torchfasura.core.tensors import as_bits, take_rows
from torchfasura.core.work import report
from torchfasura.kernels.threads import in_parallel
from torchfasura.polar.code import PolarCode
from torchfasura.polar.fused import FusedSearch
from torchfasura.polar.schedule import operations, schedule
from torchfasura.polar.search import search

LLR_LIMIT = 1e4  # keeps infinite LLRs, and sums of large ones, out of the metrics
SEARCH_ELEMENTS = 2**28  # words × paths × length that one tensorised search may hold


class Decision(NamedTuple):
    """The likeliest word that passes the CRC, or the likeliest of all where none does."""

    bits: Tensor
    """uint8 `[..., message_bits]`: the message, without its CRC."""
    passed: Tensor
    """bool `[...]`: whether it passes the CRC."""
    codewords: Tensor
    """uint8 `[..., length]`: its codeword, with the frozen values that were given."""
    means: Tensor
    """`[..., length]`: the list's codewords as ±1 (+1 for 0), averaged by likelihood."""


class Paths(NamedTuple):
    """The whole list, likeliest first."""

    bits: Tensor
    """uint8 `[..., paths, message_bits]`: each path's message, without its CRC."""
    passed: Tensor
    """bool `[..., paths]`: which paths pass the CRC."""
    codewords: Tensor
    """uint8 `[..., paths, length]`: their codewords, with the frozen values that were given."""
    metrics: Tensor
    """`[..., paths]`: `Σ_i softplus(−LLR_i·(1 − 2c_i))`, the negative log-likelihood in nats."""


class ListDecoder(nn.Module):
    """CRC-aided min-sum successive-cancellation list decoding. Its outputs carry no gradient.

    LLRs are `log P(0)/P(1)`, so positive means bit 0. They are clipped to ±10⁴.

    Args:
        code: The code to decode.
        list_size: Paths kept, or as many as the information set allows if that is fewer. 1 is plain
            successive cancellation.

    Example:
        >>> import torch
        >>> from torchfasura import Scheme
        >>> from torchfasura.polar import ListDecoder
        >>> code = Scheme.small().polar_code()
        >>> bits = torch.randint(2, (5, code.message_bits), dtype=torch.uint8)
        >>> llrs = 4.0 - 8.0 * code(bits)  # +4 for bit 0, and −4 for bit 1
        >>> llrs[:, 0] *= -1  # one error in each word
        >>> decision = ListDecoder(code, list_size=8)(llrs)
        >>> torch.equal(decision.bits, bits), bool(decision.passed.all())
        (True, True)
    """

    def __init__(self, code: PolarCode, list_size: int = 8) -> None:
        super().__init__()
        check_integer("list_size", list_size, 1, MAX_LIST_SIZE)
        self.code = code
        self.list_size = min(list_size, 2 ** len(code.information_set))
        self._steps = schedule(code)
        self._step_table = np.array(self._steps, np.int64)
        self._fused = FusedSearch(code, self._steps, self.list_size, self._best)

    def forward(self, llrs: Tensor, frozen_values: Tensor | None = None) -> Decision:
        """Decode each word, and choose the likeliest path that passes the CRC, if any does.

        Args:
            llrs: Real `[..., length]`, a tensor or a NumPy array.
            frozen_values: Bits `[..., frozen_bits]` in rising position. Zero by default.

        Returns:
            A `Decision`, with messages `[..., message_bits]` and whether each passed `[...]`.
        """
        llrs = from_numpy(llrs)
        return self.decode(llrs, self._cosets(llrs, frozen_values))

    def decode(self, llrs: Tensor, cosets: Tensor, wanted: Tensor | None = None) -> Decision:
        """As `forward`, without input checks and with the frozen values already encoded.

        Args:
            llrs: Real `[..., length]`.
            cosets: uint8 `[..., length]`: `PolarCode.coset` of the frozen values.
            wanted: bool `[...]`: the words to decode, by default all. The others never pass, and
                the kernels skip them.
        """
        flat = _flip(llrs, cosets)
        if wanted is None:
            wanted = torch.ones(llrs.shape[:-1], dtype=torch.bool, device=llrs.device)
        if on_fast_path(llrs) or self._fused.serves(llrs.device):
            kernel = self._best_compiled if on_fast_path(llrs) else self._fused
            codewords, passed, means = kernel(flat, wanted.flatten())
            self._report(wanted.sum)
        else:
            parts = flat.split(max(1, SEARCH_ELEMENTS // (self.list_size * self.code.length)))
            codewords, passed, means = map(torch.cat, zip(*map(self._best, parts), strict=True))
        codewords = codewords.view(llrs.shape)
        means = means.view(llrs.shape).to(llrs.dtype) * (1 - 2 * cosets.to(llrs.dtype))
        passed = passed.view(wanted.shape) & wanted
        return Decision(self.code.messages(codewords), passed, codewords ^ cosets, means)

    def search_on(self, device: torch.device) -> str:
        """The search used on `device`: `compiled` (Numba), `fused` (Triton) or `tensorised`."""
        if on_fast_path(torch.empty(0, device=device)):
            return "compiled"
        return "fused" if self._fused.serves(device) else "tensorised"

    def paths(self, llrs: Tensor, frozen_values: Tensor | None = None) -> Paths:
        """As `forward`, but returns all `list_size` paths of each word, likeliest first."""
        llrs = from_numpy(llrs)
        cosets = self._cosets(llrs, frozen_values)
        flat = _flip(llrs, cosets)
        if on_fast_path(llrs):
            codewords, costs, passed = self._list_compiled(flat)
            self._report(lambda: len(flat))
        else:
            signs, costs, passed = self._list(flat)
            codewords = (signs < 0).permute(1, 2, 0).to(torch.uint8)
        costs, order = costs.to(flat.dtype).sort(-1)
        codewords = take_rows(codewords, order)
        likeliest = flat * (1 - 2 * codewords[:, 0].to(flat.dtype))
        metrics = costs - costs[:, :1] + nn.functional.softplus(-likeliest).sum(-1, True)
        shape = (*llrs.shape[:-1], self.list_size)
        codewords = codewords.view(*shape, self.code.length)
        return Paths(
            self.code.messages(codewords),
            take_rows(passed, order).view(shape),
            codewords ^ cosets.unsqueeze(-2),
            metrics.view(shape),
        )

    def _report(self, words: Callable[[], SupportsInt]) -> None:
        report(lambda: int(words()) * operations(self._steps, self.list_size))

    def _cosets(self, llrs: Tensor, frozen_values: Tensor | None) -> Tensor:
        if not llrs.is_floating_point() or llrs.shape[-1:] != (self.code.length,):
            raise InputError(
                f"LLRs must be real with {self.code.length} on the last axis, "
                f"got {llrs.dtype} {list(llrs.shape)}"
            )
        if on_fast_path(llrs) and llrs.isnan().any():
            raise InputError("the LLRs hold NaN")
        if frozen_values is None:
            return torch.zeros(self.code.length, dtype=torch.uint8, device=llrs.device)
        return self.code.coset(as_bits("frozen_values", frozen_values, self.code.frozen_bits))

    def _list(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return search(llrs, self._steps, self.list_size, self.code.precoder >> 1)

    def _best(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        signs, costs, passed = self._list(llrs)
        any_passed = passed.any(-1, keepdim=True)
        best = torch.where(passed == any_passed, costs, torch.inf).argmin(-1, keepdim=True)
        chosen = signs.gather(-1, best.expand(len(signs), -1, -1)).squeeze(-1).mT
        means = (signs * (-costs).softmax(-1)).sum(-1).mT
        return (chosen < 0).contiguous().to(torch.uint8), any_passed.squeeze(-1), means.contiguous()

    def _best_compiled(self, llrs: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        from torchfasura.kernels import scl

        plan = scl.Plan(self._step_table, self.code.precoder >> 1)
        values, passed = llrs.float().numpy(), np.zeros(len(llrs), bool)
        rows = wanted.nonzero().flatten().numpy()
        codewords, means = np.zeros(values.shape, np.uint8), np.zeros_like(values)

        def work(start: int, stop: int) -> None:
            part = rows[start:stop]
            scl.best_paths(values, part, plan, self.list_size, codewords, passed, means)

        in_parallel(work, len(rows), max(min(1024 // self.list_size, 64), 1))
        return torch.from_numpy(codewords), torch.from_numpy(passed), torch.from_numpy(means)

    def _list_compiled(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        from torchfasura.kernels import scl

        plan = scl.Plan(self._step_table, self.code.precoder >> 1)
        values, shape = llrs.float().numpy(), (len(llrs), self.list_size)
        codewords = np.zeros((*shape, self.code.length), np.uint8)
        costs, passed = np.zeros(shape, np.float32), np.zeros(shape, bool)

        def work(start: int, stop: int) -> None:
            part = slice(start, stop)
            scl.list_paths(values[part], plan, codewords[part], costs[part], passed[part])

        in_parallel(work, len(values), 16)
        return torch.from_numpy(codewords), torch.from_numpy(costs), torch.from_numpy(passed)


def _flip(llrs: Tensor, cosets: Tensor) -> Tensor:
    """LLRs `[words, length]` of the code whose frozen values are all zero."""
    llrs = llrs.detach().to(torch.promote_types(llrs.dtype, torch.float32))
    llrs = llrs.nan_to_num().clamp(-LLR_LIMIT, LLR_LIMIT) * (1 - 2 * cosets.to(llrs.dtype))
    return llrs.contiguous().view(-1, llrs.shape[-1])
