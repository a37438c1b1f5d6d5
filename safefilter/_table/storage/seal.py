"""The header that lets a table's file be checked byte for byte.

HDF5 ignores a "user block" at the start of a file. Ours is three lines of text: a signature, the
file's length, and the SHA-256 digest of everything after the block.
"""

import hashlib
import re
from typing import BinaryIO

HEADER_BYTES = 512
SIGNATURE = b"safefilter table\n"


def seal(stream: BinaryIO) -> None:
    """Write the header of a file whose other bytes are final."""
    digest = hashlib.sha256()
    stream.seek(HEADER_BYTES)
    while block := stream.read(1 << 20):
        digest.update(block)
    header = _header(stream.tell(), digest.hexdigest())
    stream.seek(0)
    stream.write(header)


def is_intact(contents: bytes) -> bool:
    """Whether a file's bytes match the digest in its header."""
    digest = hashlib.sha256(memoryview(contents)[HEADER_BYTES:])
    return contents[:HEADER_BYTES] == _header(len(contents), digest.hexdigest())


def sealed_length(contents: bytes) -> int | None:
    """The length that the file had when it was sealed, if the header still tells."""
    match = re.match(re.escape(SIGNATURE) + rb"bytes (\d{1,20})\n", contents)
    return int(match[1]) if match else None


def _header(length: int, digest: str) -> bytes:
    return (SIGNATURE + f"bytes {length}\nsha256 {digest}\n".encode()).ljust(HEADER_BYTES, b"\0")
