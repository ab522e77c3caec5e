"""From text in any encoding to UTF-8 with Unix line ends."""

import codecs
import re

import charset_normalizer

from afa_hf.data.notes import warn
from afa_hf.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NON_LATIN_CODE_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1255", "cp1256"]
_SAMPLE_BYTES = 2**16
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


def to_utf8(data: bytes, encoding: str | None = None) -> bytes:
    encoding = encoding or _wide_encoding(data)
    if encoding:
        data = _decode(data, encoding).encode()
    elif len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 16:
        raise InputError("This is not a table in a known format. Save it as CSV, Parquet, JSON Lines or a workbook.")
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _decode_legacy(data, error.start).encode()
    # Files joined end to end have marks in the middle too. Loggers pad with NUL, and DOS ends a file with Ctrl-Z.
    data = data.replace(codecs.BOM_UTF8, b"").translate(None, b"\0\x1a")
    return re.sub(rb"\r\r?\n?", b"\n", data) if b"\r\r" in data else data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if abs(even - odd) > len(data[:4096]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give --encoding a name such as utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        raise InputError(f"Byte {error.start:,} is not valid {encoding}. Name the right one with --encoding.") from None


def _decode_legacy(data: bytes, first_bad_byte: int) -> str:
    """Guess a code page, with a warning. A wrong guess garbles names but no numbers, so it need not stop the run."""
    sample = data[data.rfind(b"\n", 0, first_bad_byte) + 1 :][:_SAMPLE_BYTES]
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", sample)
    letters = b"".join(word for word in words if word.decode(errors="ignore").encode() != word)
    # Western words have an accent here and there; in other scripts nearly every byte is outside ASCII.
    western = sum(byte < 0x80 for byte in letters) >= len(letters) / 3 or not re.search(rb"[\x80-\xff]{2}", letters)
    guess = (
        None if western else charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_NON_LATIN_CODE_PAGES).best()
    )
    if guess:
        encoding, text = guess.encoding, data.decode(guess.encoding, errors="replace")
    else:
        # Only the bytes that are not UTF-8, since a file edited on two systems holds both.
        encoding = "cp1252"
        text = _UNDECODED_BYTE.sub(
            lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"),
            data.decode(errors="surrogateescape"),
        )
    line = data.count(b"\n", 0, first_bad_byte) + 1
    example = words[0].decode(encoding, errors="replace")
    warn(f"Line {line} is not UTF-8. Read as {encoding} it has {example!r}; if that is wrong, pass --encoding.")
    return text
