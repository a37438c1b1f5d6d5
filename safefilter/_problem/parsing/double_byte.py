"""Recognise a file in Shift-JIS or a like encoding, whose second bytes can look like ASCII."""

import re
from collections.abc import Callable
from contextlib import suppress

from safefilter._errors import ProblemError, warn

_CODECS = ("cp932", "gbk", "big5", "cp949")
_CAUSE = "is not UTF-8, and seems to be in Shift-JIS, GBK or a like encoding: save it as UTF-8"


def check_double_byte(data: bytes, western: str, parse: Callable[[str], object]) -> None:
    """Refuse a file that is TOML only in such an encoding, and warn of one whose text is garbled.

    `western` is its text outside comments, as read in the Western code page.
    """

    def parses(codec: str) -> bool:
        with suppress(ProblemError):
            parse(data.decode(codec, errors="replace"))
            return True
        return False

    if not parses("cp1252") and any(map(parses, _CODECS)):
        raise ProblemError(f"the file {_CAUSE}")
    if re.search("[\ufffd‚ƒ]", western):  # the first bytes of kana
        warn(f"a problem file {_CAUSE}")
