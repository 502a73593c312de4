"""The CRC-aided list decoder, which runs a compiled, fused or tensorised list search."""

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
from torchfasura.polar.schedule import count_operations, schedule
from torchfasura.polar.search import search
from torchfasura.polar.soft_output import SoftOutput, soft_output, word_log_probability

# The magnitude at which LLRs are clipped, so that the path metrics stay finite.
LLR_LIMIT = 1e4
# The most words × paths × code length that one tensorised search may hold.
SEARCH_ELEMENTS = 2**28


class Decision(NamedTuple):
    """The likeliest word that passes the CRC, or the likeliest of all where none does.

    Attributes:
        bits: uint8 `[..., message_bits]`: the message, without its CRC.
        passed: bool `[...]`: whether the word passes the CRC.
        codewords: uint8 `[..., length]`: the codeword, with the frozen values that were given.
        means: `[..., length]`: the list's codewords as ±1 (+1 for 0), averaged by likelihood.
    """

    bits: Tensor
    passed: Tensor
    codewords: Tensor
    means: Tensor


class Paths(NamedTuple):
    """All paths of a list decoder, likeliest first.

    Attributes:
        bits: uint8 `[..., paths, message_bits]`: each path's message, without its CRC.
        passed: bool `[..., paths]`: which paths pass the CRC.
        codewords: uint8 `[..., paths, length]`: the codewords, with the frozen values given.
        metrics: `[..., paths]`: `Σ_i softplus(−LLR_i·(1 − 2c_i))`, the negative log-likelihood in
            nats.
    """

    bits: Tensor
    passed: Tensor
    codewords: Tensor
    metrics: Tensor


class ListDecoder(nn.Module):
    """CRC-aided min-sum successive-cancellation list decoding.

    LLRs are `log P(0)/P(1)`, so positive means bit 0. They are clipped to ±10⁴. Decisions and paths
    carry no gradient, but the output of `soft` does.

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
        return self.decode(llrs, self._check_and_encode_cosets(llrs, frozen_values))

    def decode(self, llrs: Tensor, cosets: Tensor, wanted: Tensor | None = None) -> Decision:
        """Decode as `forward` does, without input checks and with the frozen values encoded.

        Args:
            llrs: Real `[..., length]`.
            cosets: uint8 `[..., length]`: `PolarCode.coset` of the frozen values.
            wanted: bool `[...]`: the words to decode, by default all. The others never pass, and
                the kernels skip them.
        """
        flat_llrs = _remove_cosets(llrs, cosets)
        if wanted is None:
            wanted = torch.ones(llrs.shape[:-1], dtype=torch.bool, device=llrs.device)
        if on_fast_path(llrs) or self._fused.is_usable_on(llrs.device):
            kernel = self._best_compiled if on_fast_path(llrs) else self._fused
            codewords, passed, means = kernel(flat_llrs, wanted.flatten())
            self._report_work(wanted.sum)
        else:
            chunks = flat_llrs.split(max(1, SEARCH_ELEMENTS // (self.list_size * self.code.length)))
            codewords, passed, means = map(torch.cat, zip(*map(self._best, chunks), strict=True))
        codewords = codewords.view(llrs.shape)
        means = means.view(llrs.shape).to(llrs.dtype) * (1 - 2 * cosets.to(llrs.dtype))
        passed = passed.view(wanted.shape) & wanted
        return Decision(self.code.messages(codewords), passed, codewords ^ cosets, means)

    def search_on(self, device: torch.device) -> str:
        """The search used on `device`: `compiled` (Numba), `fused` (Triton) or `tensorised`."""
        if on_fast_path(torch.empty(0, device=device)):
            return "compiled"
        return "fused" if self._fused.is_usable_on(device) else "tensorised"

    def paths(self, llrs: Tensor, frozen_values: Tensor | None = None) -> Paths:
        """Decode as `forward` does, but return all paths of each word, likeliest first."""
        llrs = from_numpy(llrs)
        cosets = self._check_and_encode_cosets(llrs, frozen_values)
        flat_llrs = _remove_cosets(llrs, cosets)
        if on_fast_path(llrs):
            codewords, costs, passed = self._list_compiled(flat_llrs)
            self._report_work(lambda: len(flat_llrs))
        else:
            signs, costs, passed = self._list_tensorised(flat_llrs)
            codewords = (signs < 0).permute(1, 2, 0).to(torch.uint8)
        costs, order = costs.to(flat_llrs.dtype).sort(-1)
        codewords = take_rows(codewords, order)
        best_path_llrs = flat_llrs * (1 - 2 * codewords[:, 0].to(flat_llrs.dtype))
        metrics = costs - costs[:, :1] + nn.functional.softplus(-best_path_llrs).sum(-1, True)
        shape = (*llrs.shape[:-1], self.list_size)
        codewords = codewords.view(*shape, self.code.length)
        return Paths(
            self.code.messages(codewords),
            take_rows(passed, order).view(shape),
            codewords ^ cosets.unsqueeze(-2),
            metrics.view(shape),
        )

    def soft(self, llrs: Tensor, frozen_values: Tensor | None = None) -> SoftOutput:
        """Return each coded bit's posterior LLR, and the probability of the likeliest word.

        The outputs are finite, and differentiable in `llrs` with the list held fixed. If no path
        passes the CRC, the posterior LLRs are the clipped input, and the probability is 0.

        Args:
            llrs: Real `[..., length]`, a tensor or a NumPy array.
            frozen_values: Bits `[..., frozen_bits]` in rising position. Zero by default.
        """
        llrs = from_numpy(llrs)
        return self.decode_soft(llrs, self._check_and_encode_cosets(llrs, frozen_values))

    def decode_soft(self, llrs: Tensor, cosets: Tensor, wanted: Tensor | None = None) -> SoftOutput:
        """Return what `soft` does, without input checks, for the arguments of `decode`.

        The words that are not `wanted` give zeros.
        """
        clipped = _clip(llrs, wanted)
        codewords, passed = self._list_codewords(clipped, cosets, wanted)
        output = soft_output(clipped, codewords, passed, self.code.message_bits)
        return SoftOutput(*(values.to(llrs.dtype) for values in output))

    def log_probability(self, llrs: Tensor, word: Tensor, cosets: Tensor, wanted: Tensor) -> Tensor:
        """Return the log-probability `[...]` that the uint8 codeword `word [..., length]` was sent.

        The word counts even if the list does not hold it, so the result is finite and has a
        gradient. The other arguments are those of `decode`. Words that are not `wanted` give 0.
        """
        clipped = _clip(llrs, wanted)
        codewords, passed = self._list_codewords(clipped, cosets, wanted)
        values = word_log_probability(clipped, word, codewords, passed, self.code.message_bits)
        return torch.where(wanted, values, 0)

    def _list_codewords(
        self, llrs: Tensor, cosets: Tensor, wanted: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the list's uint8 codewords `[..., paths, length]` in no order, and CRC flags.

        No path of a word that is not `wanted [...]` passes, and the compiled search skips the word.
        """
        flat_llrs = _remove_cosets(llrs, cosets)
        if wanted is None:
            wanted = torch.ones(llrs.shape[:-1], dtype=torch.bool, device=llrs.device)
        shape = (len(flat_llrs), self.list_size)
        codewords = flat_llrs.new_zeros((*shape, self.code.length), dtype=torch.uint8)
        passed = flat_llrs.new_zeros(shape, dtype=torch.bool)
        if on_fast_path(flat_llrs):
            rows = wanted.flatten()
            codewords[rows], _, passed[rows] = self._list_compiled(flat_llrs[rows])
            self._report_work(rows.sum)
        else:
            chunk_size = max(1, SEARCH_ELEMENTS // (self.list_size * self.code.length))
            for start in range(0, len(flat_llrs), chunk_size):
                chunk = slice(start, start + chunk_size)
                signs, _, passed[chunk] = self._list_tensorised(flat_llrs[chunk])
                codewords[chunk] = (signs < 0).permute(1, 2, 0)
        codewords = codewords.view(*wanted.shape, self.list_size, self.code.length)
        passed = passed.view(*wanted.shape, self.list_size)
        return codewords ^ cosets.unsqueeze(-2), passed & wanted.unsqueeze(-1)

    def _report_work(self, count_words: Callable[[], SupportsInt]) -> None:
        """Report the operations of decoding `count_words()` words, if operations are counted."""
        report(lambda: int(count_words()) * count_operations(self._steps, self.list_size))

    def _check_and_encode_cosets(self, llrs: Tensor, frozen_values: Tensor | None) -> Tensor:
        """Check the arguments of `forward`, and return the frozen values' coset `[..., length]`."""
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

    def _list_tensorised(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Run `search` on `llrs [words, length]`, and return its signs, metrics and CRC flags."""
        return search(llrs, self._steps, self.list_size, self.code.precoder >> 1)

    def _best(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Decode `llrs [words, length]` in pure torch, for frozen values of zero.

        Returns the `codewords`, `passed` and `means` of a `Decision`.
        """
        signs, costs, passed = self._list_tensorised(llrs)
        any_passed = passed.any(-1, keepdim=True)
        best = torch.where(passed == any_passed, costs, torch.inf).argmin(-1, keepdim=True)
        chosen = signs.gather(-1, best.expand(len(signs), -1, -1)).squeeze(-1).mT
        means = (signs * (-costs).softmax(-1)).sum(-1).mT
        return (chosen < 0).contiguous().to(torch.uint8), any_passed.squeeze(-1), means.contiguous()

    def _best_compiled(self, llrs: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Decode the `wanted [words]` among `llrs [words, length]` with the Numba kernel.

        Returns the `codewords`, `passed` and `means` of a `Decision`, for frozen values of zero.
        All three are zero for the words that are not wanted.
        """
        from torchfasura.kernels import scl

        plan = scl.Plan(self._step_table, self.code.precoder >> 1)
        values = llrs.float().numpy()
        passed = np.zeros(len(llrs), bool)
        rows = wanted.nonzero().flatten().numpy()
        codewords = np.zeros(values.shape, np.uint8)
        means = np.zeros_like(values)

        def decode_chunk(start: int, stop: int) -> None:
            """Decode the wanted words from `start` to `stop` into the output arrays."""
            part = rows[start:stop]
            scl.best_paths(values, part, plan, self.list_size, codewords, passed, means)

        in_parallel(decode_chunk, len(rows), max(min(1024 // self.list_size, 64), 1))
        return torch.from_numpy(codewords), torch.from_numpy(passed), torch.from_numpy(means)

    def _list_compiled(self, llrs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """List-decode `llrs [words, length]` with the Numba kernel, for frozen values of zero.

        Returns the codewords `[words, paths, length]`, in no order, and each path's metric up to a
        constant and whether it passes the CRC, both `[words, paths]`.
        """
        from torchfasura.kernels import scl

        plan = scl.Plan(self._step_table, self.code.precoder >> 1)
        values = llrs.float().numpy()
        shape = (len(llrs), self.list_size)
        codewords = np.zeros((*shape, self.code.length), np.uint8)
        costs = np.zeros(shape, np.float32)
        passed = np.zeros(shape, bool)

        def decode_chunk(start: int, stop: int) -> None:
            """Decode the words from `start` to `stop` into the output arrays."""
            part = slice(start, stop)
            scl.list_paths(values[part], plan, codewords[part], costs[part], passed[part])

        in_parallel(decode_chunk, len(values), 16)
        return torch.from_numpy(codewords), torch.from_numpy(costs), torch.from_numpy(passed)


def _clip(llrs: Tensor, wanted: Tensor | None = None) -> Tensor:
    """Return the LLRs clipped, free of NaN and in at least single precision, with their gradient.

    Those of the words that are not `wanted [...]` become zero.
    """
    if wanted is not None:
        llrs = torch.where(wanted.unsqueeze(-1), llrs, 0)
    llrs = llrs.to(torch.promote_types(llrs.dtype, torch.float32))
    return llrs.nan_to_num().clamp(-LLR_LIMIT, LLR_LIMIT)


def _remove_cosets(llrs: Tensor, cosets: Tensor) -> Tensor:
    """Negate the LLRs where `cosets` is 1, which makes all frozen values zero.

    The result is detached, clipped, free of NaN, and flattened to `[words, length]`.
    """
    llrs = _clip(llrs.detach())
    llrs = llrs * (1 - 2 * cosets.to(llrs.dtype))
    return llrs.contiguous().view(-1, llrs.shape[-1])
