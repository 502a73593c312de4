"""Train the refiner of the preset `tracking`, starting from that of `robust`. It needs Sionna.

python train/tracking.py
"""

import torch
from lightning import Trainer

from torchfasura.learned import TrackingRefiner
from torchfasura.receiver import strip_checkpoint
from torchfasura.serialization.checkpoints import weights_of
from torchfasura.training import Condition, Monitor, RefinerTraining, SimulatedFrames

OFFSETS = "torchfasura.channel.Offsets"
URBAN = "torchfasura.channel.Urban"
FOLDER = "runs/tracking"
# The urban micro channel is left out, so that it can test the refiner on an unseen channel.
CONDITIONS = [
    Condition((60, 120), (-13.9, -13.0), channel=[OFFSETS, URBAN]),
    Condition((60, 120), (-13.7, -13.0), channel=[OFFSETS]),
    Condition((60, 120), (-13.9, -13.0), channel=[OFFSETS, URBAN]),
    Condition((180, 300), (-13.3, -12.3), channel=[OFFSETS, URBAN]),
    Condition((10, 60), (-12.0, 10.0), channel=[OFFSETS, URBAN]),
]


def train() -> None:
    """Train the refiner, and write its weights to `FOLDER` as tracking-refiner.pt."""
    torch.manual_seed(0)
    refiner = TrackingRefiner()
    refiner.load_state_dict(weights_of("shipped:robust-refiner"), strict=False)
    receiver = {
        "preset": "unfolded",
        "detector": {
            "class_path": "torchfasura.learned.TrackingDetector",
            "weights": "shipped:unfolded-detector",
        },
        "canceller": "torchfasura.learned.TrackingCanceller",
    }
    training = RefinerTraining(
        refiner,  # type: ignore[arg-type]
        receiver,  # type: ignore[arg-type]
        scheme={"crc_bits": 12},
        codebook_seed=1,
        learning_rate=0.008,
        steps_per_frame=4,
        training_rounds=2,
        loss_weights={"later_bits": 0},
    )
    data = SimulatedFrames(CONDITIONS, CONDITIONS[:1], frames_per_epoch=20, validation_frames=2)
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=3,
        num_sanity_val_steps=0,
        log_every_n_steps=1,
        callbacks=[Monitor(curve_db=())],
        default_root_dir=FOLDER,
    )
    trainer.fit(training, data)
    trainer.save_checkpoint(f"{FOLDER}/last.ckpt")
    strip_checkpoint(f"{FOLDER}/last.ckpt", f"{FOLDER}/tracking-refiner.pt", overwrite=True)


if __name__ == "__main__":
    train()
