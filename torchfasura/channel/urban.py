"""The urban channels of 3GPP TR 38.901, from Sionna."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchfasura.channel.grid_effects import MAX_RELATIVE_SHIFT, delay_response
from torchfasura.channel.rayleigh import Fading, uniform
from torchfasura.core.errors import InputError, check_number, unknown_name_error
from torchfasura.core.seeding import usable_gpus_only
from torchfasura.core.tensors import power
from torchfasura.scheme.grid import GridLike

# The name of Sionna's model for each scenario.
SCENARIOS = {"macro": "UMa", "micro": "UMi"}
# The speed of light, in metres a second.
SPEED_OF_LIGHT = 299_792_458.0
# The number of users that Sionna draws at a time, which bounds the memory.
USERS_PER_DROP = 20
# The time steps that Sionna computes in one cycle of the largest Doppler shift. Interpolating
# between them leaves an error that is 40 dB down.
STEPS_PER_CYCLE = 24


class Urban(Fading):
    """Users dropped in one sector of a cell, each scaled to unit gain, as by power control.

    The base station has a horizontal line of M/2 cross-polarised pairs, half a wavelength apart.
    It needs the `sionna` extra.

    Args:
        scenario: macro or micro.
        speed: The most that a user moves, in metres a second. Each is uniform from zero to this.
        carrier_hz: The carrier frequency.
        grid: A `ResourceGrid`, or a mapping of its fields.
    """

    def __init__(
        self,
        scenario: str = "macro",
        speed: float = 0.83,
        carrier_hz: float = 3.5e9,
        grid: GridLike = None,
    ) -> None:
        super().__init__(grid)
        if scenario not in SCENARIOS:
            raise unknown_name_error("scenario", scenario, SCENARIOS)
        check_number("carrier_hz", carrier_hz, 0.5e9, 100e9)
        check_number(
            "speed",
            speed,
            0,
            MAX_RELATIVE_SHIFT * self.grid.spacing_hz * SPEED_OF_LIGHT / carrier_hz,
        )
        self.scenario = scenario
        self.speed = speed
        self.carrier_hz = carrier_hz

    def responses(self, like: Tensor, generator: Generator | None) -> Iterator[Tensor]:
        """Draw paths with Sionna, and yield unit-gain responses `[users, cells, M]` in chunks."""
        users, antennas = like.shape
        grid = self.grid
        if antennas % 2:
            raise InputError(f"the urban array has pairs of antennas, so not {antennas}")
        draws = uniform((-(-users // USERS_PER_DROP),), like.to(torch.complex64), generator)
        seeds = (draws * 2**24).long().tolist()
        for first_user, seed in zip(range(0, users, USERS_PER_DROP), seeds, strict=True):
            gains, delays = self._draw_sionna_paths(
                min(USERS_PER_DROP, users - first_user), antennas, seed
            )
            over_subcarriers = delay_response(grid, delays)
            at_time_steps = torch.einsum("kmpt,kpf->kfmt", gains, over_subcarriers)
            # Sionna gives only a few time steps, which are interpolated to all symbols.
            parts = torch.view_as_real(at_time_steps).movedim(-1, -2).flatten(1, -2)
            parts = nn.functional.interpolate(
                parts, grid.symbols, mode="linear", align_corners=True
            )
            parts = parts.view(-1, grid.subcarriers, antennas, 2, grid.symbols).movedim(-1, 1)
            responses = torch.view_as_complex(parts.contiguous()).flatten(1, 2)
            yield (responses / power(responses).mean((1, 2), keepdim=True).sqrt()).to(like)

    def _draw_sionna_paths(self, users: int, antennas: int, seed: int) -> tuple[Tensor, Tensor]:
        """Drop users in the sector, and draw their paths with Sionna.

        Returns the gains `[K, M, paths, steps]`, at even time steps from the first symbol to the
        last, and the delays `[K, paths]` in seconds.
        """
        with _seeded_sionna(seed) as phy:
            models = phy.channel.tr38901
            common = {"carrier_frequency": self.carrier_hz, "device": "cpu"}
            station_array = models.PanelArray(1, antennas // 2, "dual", "cross", "38.901", **common)
            user_array = models.PanelArray(1, 1, "single", "V", "omni", **common)
            model = getattr(models, SCENARIOS[self.scenario])(
                o2i_model="low",
                ut_array=user_array,
                bs_array=station_array,
                direction="uplink",
                enable_pathloss=False,
                enable_shadow_fading=False,
                **common,
            )
            name = SCENARIOS[self.scenario].lower()
            speeds = {"min_ut_velocity": 0.0, "max_ut_velocity": self.speed}
            model.set_topology(
                *phy.channel.gen_single_sector_topology(1, users, name, **speeds, device="cpu")
            )
            span_s = self.grid.duration_s * max(1 - 1 / self.grid.symbols, 1e-9)
            steps = max(
                math.ceil(STEPS_PER_CYCLE * span_s * self.speed * self.carrier_hz / SPEED_OF_LIGHT),
                1,
            )
            gains, delays = model(steps + 1, steps / span_s)
        return gains[0, 0, :, :, 0].movedim(1, 0), delays[0, 0]


@contextmanager
def _seeded_sionna(seed: int) -> Iterator[Any]:
    """Yield `sionna.phy`, seeded and in single precision on the CPU. Then restore its settings."""
    # Importing or seeding Sionna seeds torch's own generators too.
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with usable_gpus_only(), torch.random.fork_rng(gpus, device_type="cuda"):
        try:
            import sionna.phy as phy
        except ImportError:
            raise InputError(
                "the urban channels need Sionna: install torchfasura's `sionna` extra"
            ) from None
        saved_settings = dict(vars(phy.config))
        try:
            phy.config.precision = "single"
            phy.config.device = "cpu"
            phy.config.seed = seed
            yield phy
        finally:
            vars(phy.config).update(saved_settings)
