"""VTK's XML files, and the arrays in them: text, base64 or raw, compressed or not."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fracdolfinx.core.errors import InputError, brief
from fracdolfinx.core.resources import require_memory
from fracdolfinx.io.meshes.contents import parse_numbers, parse_xml, read_bytes

_TYPES = {
    f"{kind}{bits}": f"{kind[0].lower()}{bits // 8}"
    for kind in ("Int", "UInt", "Float")
    for bits in (8, 16, 32, 64)
    if kind != "Float" or bits >= 32
} | {"String": "u1"}
_DECOMPRESSORS: dict[str, Callable] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lambda: lzma.LZMADecompressor(memlimit=2**28),
}
_APPENDED = re.compile(rb"<AppendedData\b([^>]*)>\s*_")
# Memory for each byte of an array: unpacked, joined, and widened to 64 bits.
_BYTES_PER_BYTE = 10


class VtkFile:
    """A parsed file.

    Attributes:
        root: Its `VTKFile` element.
        version: That of the format.
    """

    def __init__(self, path: Path) -> None:
        data, self._appended, self._raw = read_bytes(path), memoryview(b""), False
        if data.startswith(b"# vtk"):
            raise InputError("it has VTK's legacy format; save it from ParaView as .vtu")
        # Raw bytes are not XML, so they are set aside first.
        if start := _APPENDED.search(data):
            end = data.rfind(b"</AppendedData>")
            if end < start.end():
                raise InputError("it is truncated: its AppendedData has no end")
            self._appended, self._raw = memoryview(data)[start.end() : end], b"raw" in start[1]
            data = data[: start.start()] + b"</VTKFile>"
        self.root = parse_xml(data)
        if self.root.tag != "VTKFile":
            raise InputError("it is XML, but not a VTK file")
        self.version = tuple(map(int, re.findall(r"\d{1,9}", self.root.get("version", "0"))))
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._word = self._dtype(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor")
        self._unpacked = 0

    def array(self, element: Element) -> np.ndarray:
        """The values of a `DataArray` in one row. Strings come as bytes, each ending in a zero."""
        name, storage = f"its array {brief(element.get('Name', ''))}", element.get("format")
        dtype = self._dtype(element.get("type", ""))
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        if storage == "ascii":
            return parse_numbers(text, np.float64 if dtype.kind == "f" else np.int64, name)
        try:
            if storage == "binary":
                take = _from_base64(memoryview("".join(text.split()).encode()))
            elif storage == "appended":
                rest = self._appended[whole_attribute(element, "offset") :]
                take = _from_raw(rest) if self._raw else _from_base64(rest)
            else:
                raise InputError(f"{name} has the unknown format {brief(storage)}")
            return np.frombuffer(self._unpack(take), dtype)
        except InputError:
            raise
        except (ValueError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"it is truncated or damaged in {name}: {error}") from None

    def _dtype(self, name: str) -> np.dtype:
        if name not in _TYPES:
            raise InputError(f"it has numbers of the unknown type {brief(name)}")
        return np.dtype(self._order + _TYPES[name])

    def _unpack(self, take: Callable[[int], bytes]) -> bytes:
        def words(count: int) -> list[int]:
            return list(map(int, np.frombuffer(take(count * self._word.itemsize), self._word)))

        if not self._compressor:
            return take(words(1)[0])
        if self._compressor not in _DECOMPRESSORS:
            raise InputError(
                f"it is compressed by {brief(self._compressor)}; save it with ZLib, LZMA or none"
            )
        count, usual, last = words(3)
        packed = words(count)
        sizes = [usual] * (count - 1) + [last or usual] if count else []
        self._unpacked += sum(sizes)
        require_memory(self._unpacked * _BYTES_PER_BYTE, "unpacking it", "use a coarser mesh")
        blocks = []
        for length, size in zip(packed, sizes, strict=True):
            decompressor = _DECOMPRESSORS[self._compressor]()
            blocks.append(decompressor.decompress(take(length), size + 1))
            if len(blocks[-1]) != size or not decompressor.eof:
                raise ValueError("a block has another size than it announces")
        return b"".join(blocks)


def whole_attribute(element: Element, name: str) -> int:
    """An attribute that counts something."""
    if not re.fullmatch(r"[0-9]{1,18}", text := element.get(name, "").strip()):
        raise InputError(f"it is damaged: the {name} of a {element.tag} is {brief(text)}")
    return int(text)


def _from_raw(data: memoryview) -> Callable[[int], bytes]:
    def take(count: int) -> bytes:
        nonlocal data
        if not 0 <= count <= len(data):
            raise EOFError("it holds less than it announces")
        taken, data = data[:count], data[count:]
        return bytes(taken)

    return take


def _from_base64(text: memoryview) -> Callable[[int], bytes]:
    """Writers encode an array's header with its values, or apart and with padding of its own."""
    letters, left = _from_raw(text), b""

    def take(count: int) -> bytes:
        nonlocal left
        if count < 0:
            raise ValueError("a length is negative")
        while len(left) < count:
            chunk = letters(4 * -((len(left) - count) // 3))
            runs = re.findall(rb"[^=]+=*", chunk) if b"=" in chunk else [chunk]
            left += b"".join(base64.b64decode(run, validate=True) for run in runs)
        taken, left = left[:count], left[count:]
        return taken

    return take
