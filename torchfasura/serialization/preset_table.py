"""The named receivers, as plain data."""

from pathlib import Path
from typing import Any

from torchfasura.core.errors import unknown_name_error

SHIPPED = Path(__file__).parents[1] / "learned" / "weights"
SHIPPED_PREFIX = "shipped:"


def locate(name: str | Path) -> Path:
    """The file behind `shipped:NAME`. Any other name is a path already."""
    if not str(name).startswith(SHIPPED_PREFIX):
        return Path(name)
    stem, shipped = str(name).removeprefix(SHIPPED_PREFIX), [p.stem for p in SHIPPED.glob("*.pt")]
    if stem not in shipped:
        raise unknown_name_error("shipped stage", stem, shipped)
    return SHIPPED / f"{stem}.pt"


def _stage(name: str, **arguments: Any) -> dict[str, Any]:
    return {"class_path": f"torchfasura.stages.{name}", "init_args": arguments}


def _learned(name: str, weights: str | None, **arguments: Any) -> dict[str, Any]:
    stage = {"class_path": f"torchfasura.learned.{name}", "init_args": arguments}
    return stage if weights is None else stage | {"weights": SHIPPED_PREFIX + weights}


def _rival(name: str) -> dict[str, Any]:
    return {"system": {"class_path": f"torchfasura.rivals.{name}", "init_args": {}}}


def _message_passing(detector: Any, refiner: Any, **settings: Any) -> dict[str, Any]:
    defaults = {"patience": 1, "min_confidence": 0.5}
    return {"detector": detector, "refiner": refiner} | defaults | settings


_FOR_USE = {
    "front_end": _stage("AntennaLeveller"),
    "decoder": _stage("PolarDecoder", long_list_size=2048, retries=32, least_information=0.92),
    "patience": 2,
    "fallback": True,
}
_BY_POINT = _learned("CellFreePrior", None)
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
    "unfolded": _message_passing("shipped:unfolded-detector", "shipped:unfolded-refiner"),
    "neural": _message_passing("shipped:neural-detector", "shipped:neural-refiner"),
    "best": _message_passing(
        _learned("UnfoldedDetector", "unfolded-detector", adaptive="auto", short_rescan=True),
        _learned("NeuralRefiner", "neural-refiner", adaptive="auto"),
        **_FOR_USE,
    ),
    "robust": _message_passing("shipped:robust-detector", "shipped:robust-refiner", **_FOR_USE),
    "tracking": _message_passing(
        _learned("TrackingDetector", "unfolded-detector"),
        _learned("TrackingRefiner", "tracking-refiner"),
        canceller=_learned("TrackingCanceller", None),
        **_FOR_USE,
    ),
    "cell-free": _message_passing(
        _learned("UnfoldedDetector", "cell-free-detector", prior=_BY_POINT),
        _learned("NeuralRefiner", "cell-free-refiner", prior=_BY_POINT, spare_places=200),
        decoder=_FOR_USE["decoder"],
        canceller=_learned("CellFreeCanceller", None),
        patience=2,
        min_confidence=0.95,  # at any power, some users are far from all points and barely decode
        fallback=True,
        antennas_per_point=2,
    ),
    "tensor-based": _rival("TensorBased"),
    "orthogonal-pilots": _rival("OrthogonalPilots"),
}
"""What each preset changes in the paper's receiver, or the whole `System` that it is."""
