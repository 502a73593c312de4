"""The named receivers, as plain data."""

from pathlib import Path
from typing import Any

SHIPPED = Path(__file__).parents[1] / "learned" / "weights"
SHIPPED_PREFIX = "shipped:"


def _stage(name: str, **arguments: Any) -> dict[str, Any]:
    return {"class_path": f"torchfasura.stages.{name}", "init_args": arguments}


def _message_passing(detector: str, refiner: str, **settings: Any) -> dict[str, Any]:
    return {
        "detector": SHIPPED_PREFIX + detector,
        "channel_estimator": _stage("NoChannels"),
        "symbol_estimator": _stage("NoSymbols"),
        "refiner": SHIPPED_PREFIX + refiner,
        "patience": 1,
        "min_confidence": 0.5,
        **settings,
    }


_LONG_LIST = {"decoder": _stage("PolarDecoder", long_list_size=2048, retries=32), "patience": 2}
_PILOT_BASED = {
    "detector": {"class_path": "torchfasura.rivals.DftAmpDetector"},
    "symbol_estimator": _stage("MaximumRatioCombiner"),
    "refiner": _stage("NoRefiner"),
    "decoder": _stage("PolarDecoder", list_size=32),
}
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "paper-no-nopice": {"refiner": _stage("NoRefiner")},
    "pilot-based": _PILOT_BASED,
    "pilot-based-single-pass": _PILOT_BASED | {"max_rounds": 1},
    "unfolded": _message_passing("unfolded-detector", "unfolded-refiner"),
    "neural": _message_passing("neural-detector", "neural-refiner"),
    "best": _message_passing("unfolded-detector", "neural-refiner", **_LONG_LIST),
    "robust": _message_passing("robust-detector", "robust-refiner", **_LONG_LIST),
}
"""What each preset changes in the paper's receiver."""
