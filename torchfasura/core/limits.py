"""Sizes past which input is refused before anything is allocated."""

MAX_USERS = 4096
MAX_ANTENNAS = 1024
MAX_CHANNEL_USES = 32768
MAX_MESSAGE_BITS = 4096
MAX_INDEX_BITS = 20
MAX_CODE_LENGTH = 16384
MAX_LIST_SIZE = 32768
MAX_FRAMES = 10**8
MAX_MESSAGES = 2**16  # in a file to encode
MAX_BATCH = 1024
MAX_EBN0_DB = 100.0
MAX_ARRAY_BYTES = 4 * 2**30  # any one array held whole: a codebook, a channel file, a v5 MAT-file
MAX_CONFIG_BYTES = 2**20
MAX_TEXT_BYTES = 2**28
MAX_FILE_BYTES = 2**38  # an array that is read a piece at a time
