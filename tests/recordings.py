"""Three easy frames, which every form of file must give back."""

import torch
from helpers import frame_of

from torchfasura import Codebook, Scheme
from torchfasura.files import as_hex

BOOK = Codebook(Scheme.small())
FRAMES = [frame_of(BOOK, 6, 6.0, antennas=12, number=number) for number in range(3)]
Y = torch.stack([frame.received for frame in FRAMES]).numpy()
SENT = [{as_hex(bits) for bits in frame.messages} for frame in FRAMES]
DECODE = ["decode", "--scheme", "small"]
