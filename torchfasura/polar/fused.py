"""The list search as one Triton kernel on CUDA, used only after it has passed a trial."""

import warnings
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchfasura._compat import renamed_attributes
from torchfasura.core.checks import synchronize
from torchfasura.core.errors import is_out_of_memory
from torchfasura.core.fast_path import allows_kernels
from torchfasura.kernels.fused_layout import Layout
from torchfasura.polar.code import PolarCode
from torchfasura.polar.schedule import Step

SearchResult = tuple[Tensor, Tensor, Tensor]
"""The `codewords [words, length]`, `passed [words]` and `means [words, length]` of a decision."""

# The kinds of device on which the kernel may run.
DEVICE_TYPES = {"cuda"}
# The Eb/N0 of each trial word, in dB. The range gives both words that fail and words that pass.
TRIAL_EBN0_DB = (-1.0, 0.0, 1.0, 1.5, 2.0, 3.0)
# Triton before 3.3 miscompiles a cumulative sum over fewer paths than a warp has threads.
WARP_SIZE = 32
MIN_TRITON_FOR_SHORT_LISTS = (3, 3)
# The devices on which the kernel has failed its trial, and is not tried again.
failed_devices: set[torch.device] = set()


@renamed_attributes(serves="is_usable_on")
class FusedSearch:
    """The Triton list decoder for one code and list size, with its trial on each device.

    Args:
        code: The polar code.
        steps: The code's decoding schedule.
        paths: The list size.
        reference: The tensorised search, which the kernel must match on LLRs `[words, length]`.
    """

    def __init__(
        self,
        code: PolarCode,
        steps: list[Step],
        paths: int,
        reference: Callable[[Tensor], SearchResult],
    ) -> None:
        self.code = code
        self.steps = steps
        self.reference = reference
        self.layout = Layout(code.length, paths)
        self._tables: dict[torch.device, list[Tensor]] = {}

    def is_usable_on(self, device: torch.device) -> bool:
        """Return True if the kernel can be used on `device`.

        The first call for a device compiles the kernel and runs the trial. If that fails, it warns.
        """
        is_supported = self.layout.is_supported and self.code.precoder == 1 and allows_kernels()
        if not is_supported or device.type not in DEVICE_TYPES or device in failed_devices:
            return False
        if self.layout.paths < WARP_SIZE and _triton_version() < MIN_TRITON_FOR_SHORT_LISTS:
            return False
        if device not in self._tables:
            tables = [
                torch.from_numpy(table).to(device) for table in self.layout.tables(self.steps)
            ]
            fault = self._run_trial(device, tables)
            if fault:
                failed_devices.add(device)
                warnings.warn(
                    f"the fused list decoder {fault}, so {device} uses the tensorised one, which "
                    "gives the same words with many more calls",
                    stacklevel=1,
                )
                return False
            # The tables are stored last, so that an interrupted trial is run again.
            self._tables[device] = tables
        return True

    def __call__(self, llrs: Tensor, wanted: Tensor) -> SearchResult:
        """Decode the `wanted [words]` among `llrs [words, length]`. Other words give zeros."""
        plan, flips = self._tables[llrs.device]
        return _launch(llrs.float(), wanted.contiguous(), plan, flips, self.layout)

    def _run_trial(self, device: torch.device, tables: list[Tensor]) -> str | None:
        """Compare the kernel with the reference on a few words. Describe the fault, if any."""
        llrs = self._draw_trial_llrs().to(device)
        plan, flips = tables
        try:
            wanted = llrs.new_ones(len(llrs), dtype=torch.bool)
            *decided, means = _launch(llrs, wanted, plan, flips, self.layout)
            synchronize(device)  # CUDA reports a kernel's fault only when the host waits.
        except Exception as error:  # Triton, its C compiler and the driver raise different types.
            if is_out_of_memory(error):
                raise
            return f"cannot run ({' '.join(str(error).split())[-200:]})"
        *expected, expected_means = self.reference(llrs)
        same = all(map(torch.equal, decided, expected))
        close = bool(((means - expected_means).abs() < 0.01).all())
        return None if same and close else "differs from its reference"

    def _draw_trial_llrs(self) -> Tensor:
        """Draw the same float32 LLRs `[words, length]` every time, one word for each Eb/N0."""
        code = self.code
        generator = torch.Generator().manual_seed(0)
        ebn0_db = torch.tensor(TRIAL_EBN0_DB, dtype=torch.float32)[:, None]
        snr = code.message_bits / code.length * 10 ** (ebn0_db / 10)
        bits = torch.randint(2, (len(snr), code.message_bits), generator=generator)
        signs = 1 - 2 * code(bits.to(code.sources.device)).cpu().float()
        noise = torch.randn(signs.shape, generator=generator, dtype=torch.float32)
        return 4 * snr * signs + (8 * snr).sqrt() * noise


@cache
def _triton_version() -> tuple[int, ...]:
    """The installed Triton's major and minor version."""
    try:
        from triton import __version__
    except ImportError:
        return MIN_TRITON_FOR_SHORT_LISTS  # The trial will then report the missing import.
    return tuple(map(int, __version__.split(".")[:2]))


def _launch(
    llrs: Tensor, wanted: Tensor, plan: Tensor, flips: Tensor, layout: Layout
) -> SearchResult:
    """Import the Triton kernel, which is slow to load and may be missing, and launch it."""
    from torchfasura.kernels.fused_scl import launch

    return launch(llrs, wanted, plan, flips, layout)
