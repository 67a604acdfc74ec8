"""Text files in whichever encoding they were saved."""

import codecs
import re
import unicodedata


def decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:64].count(0) > len(data[:64]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        content = data.decode(encoding)
    except UnicodeDecodeError:
        content = data.decode("latin-1")  # The numbers are the same in every code page.
    return re.sub("[\ufeff\u200b\x00\x1a]", "", unicodedata.normalize("NFKC", content)).replace("\u2212", "-")
