"""Finding out from a recording which of the paper's two CRCs its devices used."""

from collections.abc import Callable, Iterator
from itertools import islice

from torchfasura.radio.decoding import DecodedFrame
from torchfasura.receiver import Receiver
from torchfasura.scheme import Scheme

PROBED_FRAMES = 16
OTHER_CRC = {Scheme.paper(100): Scheme.paper(101), Scheme.paper(101): Scheme.paper(100)}


def with_recorded_crc(
    receiver: Receiver,
    build: Callable[[Scheme], Receiver],
    decode: Callable[[Receiver], Iterator[DecodedFrame]],
) -> Receiver:
    """`receiver`, or one with the other CRC if that decodes far more of the first busy frame.

    Args:
        receiver: On either of the paper's schemes.
        build: Makes the same receiver for another scheme.
        decode: Decodes the recording with a receiver.
    """
    busy = next((frame for frame in islice(decode(receiver), PROBED_FRAMES) if frame.users), None)
    if busy is None or 2 * len(busy.messages) > busy.users:
        return receiver
    other = build(OTHER_CRC[receiver.codebook.scheme])
    again = next(islice(decode(other), busy.frame, None))
    # A word passes the wrong CRC by chance, once in a hundred tries or so.
    return other if len(again.messages) > 2 * len(busy.messages) + busy.users // 20 else receiver
