"""Reading and writing recordings, messages and codebooks."""

from torchfasura.files.captures import write_capture
from torchfasura.files.codebooks import load_codebook, save_codebook
from torchfasura.files.messages import as_hex, read_messages
from torchfasura.files.recordings import Recording, open_recording

__all__ = [
    "Recording",
    "as_hex",
    "load_codebook",
    "open_recording",
    "read_messages",
    "save_codebook",
    "write_capture",
]
