"""From a capture to messages: demodulation, decoding frame by frame, and what went wrong."""

from torchfasura.radio.decoding import DecodedFrame, decode_recording
from torchfasura.radio.demodulation import Demodulated
from torchfasura.radio.explanations import explain_silence

__all__ = ["DecodedFrame", "Demodulated", "decode_recording", "explain_silence"]
