"""The transmitters in result files of version 1, which did not write them down."""

from collections.abc import Mapping
from typing import Any

from torchfasura.core.errors import InputError
from torchfasura.experiments.store.descriptions import TransmitterInfo
from torchfasura.serialization.codebooks import (
    CodebookId,
    codebook_name,
    resolve_scheme,
    seeded_codebook,
)
from torchfasura.serialization.preset_table import PRESETS


def infer_transmitter(config: Mapping[str, Any], receiver: str) -> TransmitterInfo:
    """Infer a receiver's transmitter from the configuration of a result file of version 1."""
    entry = config.get("receivers", {}).get(receiver, {})
    seed = config.get("codebook", 0)
    if "system" in entry:
        name = receiver if receiver in PRESETS else f"{receiver}'s own"
        return TransmitterInfo(name, entry.get("message_bits"), entry.get("channel_uses"))
    checksum = entry.get("codebook")  # Only a receiver that came as an object has one.
    if isinstance(seed, str) and checksum is None:
        return TransmitterInfo(f"codebook {seed[:8]}")
    given = entry.get("scheme") or config.get("scheme")
    try:
        schemes = {users: resolve_scheme(given, users) for users in config.get("users") or [100]}
    except InputError:  # A later release may know fields that this one does not.
        return TransmitterInfo(str(given))
    scheme = next(iter(schemes.values()))
    sizes = scheme.message_bits, scheme.channel_uses
    if checksum and (isinstance(seed, str) or checksum != seeded_codebook(scheme, seed).checksum()):
        return TransmitterInfo(f"codebook {checksum[:8]}", *sizes)
    by_load = {users: CodebookId(schemes[users], seed) for users in schemes}
    return TransmitterInfo(codebook_name(by_load, config.get("scheme")), *sizes)
