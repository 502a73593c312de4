"""Rayleigh fading, effects that depart from it, and simulated frames."""

from torchfasura.channel.effects import (
    Adc,
    AntennaCorrelation,
    ChannelsFromFile,
    FrequencyOffset,
    PowerSpread,
    Rician,
)
from torchfasura.channel.frames import Frame, Purpose, draw_frame, frame_generator
from torchfasura.channel.rayleigh import Effect, Propagation, RayleighChannel

__all__ = [
    "Adc",
    "AntennaCorrelation",
    "ChannelsFromFile",
    "Effect",
    "Frame",
    "FrequencyOffset",
    "PowerSpread",
    "Propagation",
    "Purpose",
    "RayleighChannel",
    "Rician",
    "draw_frame",
    "frame_generator",
]
