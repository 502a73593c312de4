"""Finding out from a recording which of the paper's two CRCs its devices used."""

from collections.abc import Callable, Iterator
from itertools import islice

from torchfasura.radio.decoding import DecodedFrame
from torchfasura.receiver import Receiver
from torchfasura.scheme import Scheme

PROBED_FRAMES = 16  # The most frames that are decoded in search of one that holds users.
# For each of the paper's two schemes, the scheme that differs from it only in the CRC.
SCHEME_WITH_OTHER_CRC = {Scheme.paper(100): Scheme.paper(101), Scheme.paper(101): Scheme.paper(100)}


def choose_receiver_by_crc(
    receiver: Receiver,
    build_receiver: Callable[[Scheme], Receiver],
    decode: Callable[[Receiver], Iterator[DecodedFrame]],
) -> Receiver:
    """Return `receiver`, or the same receiver with the other CRC if that decodes far more.

    The first frame that holds users decides. The other CRC is tried only if `receiver` decodes at
    most half of that frame's users.

    Args:
        receiver: A receiver for either of the paper's schemes.
        build_receiver: Makes the same receiver for another scheme.
        decode: Decodes the recording with a receiver, from the first frame on.
    """
    probed = islice(decode(receiver), PROBED_FRAMES)
    frame = next((frame for frame in probed if frame.users), None)
    if frame is None or 2 * len(frame.messages) > frame.users:
        return receiver
    other_receiver = build_receiver(SCHEME_WITH_OTHER_CRC[receiver.codebook.scheme])
    other_frame = next(islice(decode(other_receiver), frame.frame, None))
    # A word passes the wrong CRC by chance, once in a hundred tries or so.
    if len(other_frame.messages) > 2 * len(frame.messages) + frame.users // 20:
        return other_receiver
    return receiver
