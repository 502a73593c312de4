"""The named receivers, as plain data."""

from pathlib import Path
from typing import Any

from torchfasura.core.errors import unknown_name_error

SHIPPED = Path(__file__).parents[1] / "learned" / "weights"
"""The folder of the weights that come with the package."""
SHIPPED_PREFIX = "shipped:"


def resolve_shipped_path(name: str | Path) -> Path:
    """Return the path of the package's file for `shipped:NAME`, and any other name as a path."""
    if not str(name).startswith(SHIPPED_PREFIX):
        return Path(name)
    stem = str(name).removeprefix(SHIPPED_PREFIX)
    shipped = [path.stem for path in SHIPPED.glob("*.pt")]
    if stem not in shipped:
        raise unknown_name_error("shipped stage", stem, shipped)
    return SHIPPED / f"{stem}.pt"


def _classical_stage(name: str, **arguments: Any) -> dict[str, Any]:
    """Return `{class_path, init_args}` for the class `name` in `torchfasura.stages`."""
    return {"class_path": f"torchfasura.stages.{name}", "init_args": arguments}


def _learned_stage(name: str, weights: str | None, **arguments: Any) -> dict[str, Any]:
    """Return the spec of the class `name` in `torchfasura.learned`, with any shipped `weights`."""
    stage = {"class_path": f"torchfasura.learned.{name}", "init_args": arguments}
    return stage if weights is None else stage | {"weights": SHIPPED_PREFIX + weights}


def _rival_preset(name: str) -> dict[str, Any]:
    """Return a preset that is the whole `System` called `name` in `torchfasura.rivals`."""
    return {"system": {"class_path": f"torchfasura.rivals.{name}", "init_args": {}}}


def _message_passing_preset(detector: Any, refiner: Any, **settings: Any) -> dict[str, Any]:
    """Return a preset with a learned detector and refiner, and the loop settings that suit them.

    `settings` add further stages, or replace those loop settings.
    """
    defaults = {"patience": 1, "min_confidence": 0.5}
    return {"detector": detector, "refiner": refiner} | defaults | settings


_DEPLOYMENT_SETTINGS = {
    "front_end": _classical_stage("AntennaLeveller"),
    "decoder": _classical_stage(
        "PolarDecoder", long_list_size=2048, retries=32, least_information=0.92
    ),
    "patience": 2,
    "fallback": True,
}
"""What the presets for real use add: antenna levelling, a stronger decoder and the fallback."""
_CELL_FREE_PRIOR = _learned_stage("CellFreePrior", None)
_PILOT_BASED = {
    "detector": {"class_path": "torchfasura.rivals.DftAmpDetector"},
    "symbol_estimator": _classical_stage("MaximumRatioCombiner"),
    "refiner": _classical_stage("NoRefiner"),
    "decoder": _classical_stage("PolarDecoder", list_size=32),
}
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "paper-no-nopice": {"refiner": _classical_stage("NoRefiner")},
    "pilot-based": _PILOT_BASED,
    "pilot-based-single-pass": _PILOT_BASED | {"max_rounds": 1},
    "unfolded": _message_passing_preset("shipped:unfolded-detector", "shipped:unfolded-refiner"),
    "neural": _message_passing_preset("shipped:neural-detector", "shipped:neural-refiner"),
    "best": _message_passing_preset(
        _learned_stage("UnfoldedDetector", "unfolded-detector", adaptive="auto", short_rescan=True),
        _learned_stage("NeuralRefiner", "neural-refiner", adaptive="auto"),
        **_DEPLOYMENT_SETTINGS,
    ),
    "robust": _message_passing_preset(
        "shipped:robust-detector", "shipped:robust-refiner", **_DEPLOYMENT_SETTINGS
    ),
    "tracking": _message_passing_preset(
        _learned_stage("TrackingDetector", "unfolded-detector"),
        _learned_stage("TrackingRefiner", "tracking-refiner"),
        canceller=_learned_stage("TrackingCanceller", None),
        **_DEPLOYMENT_SETTINGS,
    ),
    "cell-free": _message_passing_preset(
        _learned_stage("UnfoldedDetector", "cell-free-detector", prior=_CELL_FREE_PRIOR),
        _learned_stage(
            "NeuralRefiner", "cell-free-refiner", prior=_CELL_FREE_PRIOR, spare_places=200
        ),
        decoder=_DEPLOYMENT_SETTINGS["decoder"],
        canceller=_learned_stage("CellFreeCanceller", None),
        patience=2,
        min_confidence=0.95,  # at any power, some users are far from all points and barely decode
        fallback=True,
        antennas_per_point=2,
    ),
    "tensor-based": _rival_preset("TensorBased"),
    "orthogonal-pilots": _rival_preset("OrthogonalPilots"),
}
"""What each preset changes in the paper's receiver, or the whole `System` that it is."""
