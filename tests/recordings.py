"""Three easy frames, whose messages must be decoded from every form of file."""

import torch
from helpers import frame_of

from torchfasura import Codebook, Scheme
from torchfasura.files import as_hex

CODEBOOK = Codebook(Scheme.small())
FRAMES = [frame_of(CODEBOOK, 6, 6.0, antennas=12, number=number) for number in range(3)]
# The received samples, `[3 frames, 320 samples, 12 antennas]`, and each frame's messages in hex.
Y = torch.stack([frame.received for frame in FRAMES]).numpy()
SENT = [{as_hex(bits) for bits in frame.messages} for frame in FRAMES]
DECODE = ["decode", "--scheme", "small"]
