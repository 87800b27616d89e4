"""ILDG and SciDAC files: LIME records with the links, their format and a SciDAC checksum."""

import math
import re
import struct
import zlib
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lgmodel.io import binary

_MAGIC = 0x456789AB
_RECORD = struct.Struct(">IHHQ128s")
_BEGINS, _ENDS = 0x8000, 0x4000
_AXES = "lx", "ly", "lz", "lt"
_BODY = "ildg-binary-data"
_XML = '<?xml version="1.0" encoding="UTF-8"?>'


def matches(start: bytes) -> bool:
    return start[:4] == _MAGIC.to_bytes(4)


def read(data: bytes, lattice: Sequence[int] | None) -> Tensor:
    records = _records(data)
    if _BODY not in records:
        raise ValueError("it is truncated, or no ILDG file: it has no ildg-binary-data or scidac-binary-data record")
    body, description = records[_BODY], records.get("ildg-format", b"")
    stated = [int(extent) for axis in _AXES if (extent := _tag(description, axis, r"\d+"))]
    if len(stated) < len(_AXES):
        stated = list(map(int, (_tag(records.get("scidac-private-file-xml", b""), "dims", r"[\d\s]+") or "").split()))
    if stated:
        lattice = stated
        while len(lattice) > 2 and lattice[-1] == 1:
            lattice = lattice[:-1]
    if lattice is None:
        raise ValueError("it does not say what its lattice is: give it with --lattice, or lattice= in Python")

    # Some codes label SU(2) data su3gauge, so the size decides.
    per_link, precision = len(body) / binary.link_count(lattice), _tag(description, "precision", "32|64")
    if per_link in (48, 72, 96, 144):
        raise ValueError(binary.SU3)
    letter = _tag(records.get("scidac-private-record-xml", b""), "precision", "F|D") or ""
    precision = precision or {"F": "32", "D": "64"}.get(letter.upper())
    rows = int(_tag(description, "rows", "1|2") or 2)
    size = int(precision) // 8 if precision else 4 if per_link == 16 * rows else 8
    body = binary.payload(body, lattice, 4 * rows * size)
    if "scidac-checksum" in records:
        sums = [_tag(records["scidac-checksum"], name, "[0-9a-f]+") for name in ("suma", "sumb")]
        if [int(each or "-1", 16) for each in sums] != (found := _checksums(body, math.prod(lattice))):
            raise ValueError(f"its checksum is {sums[0]} {sums[1]}, but its data give {found[0]:x} {found[1]:x}")
    return binary.first_axis_fastest(binary.from_rows(binary.numbers(body, f">f{size}"), rows), lattice)


def encode(links: Tensor, number: int) -> bytes:
    values, dims = binary.in_file_order(links), links.shape[-3]
    if dims > len(_AXES):
        raise ValueError(f"ILDG holds at most four dimensions, and these links have {dims}")
    body, lattice, size = binary.big_endian(values), [*links.shape[:-3], 1, 1][:4], values.itemsize
    extents = "".join(f"<{axis}>{extent}</{axis}>" for axis, extent in zip(_AXES, lattice, strict=True))
    suma, sumb = _checksums(body, len(values))
    records = [
        (
            "scidac-private-file-xml",
            _BEGINS,
            f"{_XML}<scidacFile><version>1.1</version><spacetime>4</spacetime>"
            f"<dims>{' '.join(map(str, lattice))}</dims><volfmt>0</volfmt></scidacFile>",
        ),
        ("scidac-file-xml", _ENDS, "<title>lgmodel</title>"),
        (
            "scidac-private-record-xml",
            _BEGINS,
            f"{_XML}<scidacRecord><version>1.0</version><date></date><globaldata>0</globaldata>"
            f"<datatype>QDP_{'FD'[size == 8]}2_ColorMatrix</datatype><precision>{'FD'[size == 8]}</precision>"
            f"<colors>2</colors><typesize>{8 * size}</typesize><datacount>{dims}</datacount></scidacRecord>",
        ),
        ("scidac-record-xml", 0, f"<info>configuration {number}</info>"),
        (
            "ildg-format",
            0,
            f'{_XML}<ildgFormat xmlns="http://www.lqcd.org/ildg"><version>1.0</version><field>su2gauge</field>'
            f"<precision>{8 * size}</precision>{extents}</ildgFormat>",
        ),
        ("ildg-data-lfn", 0, "lfn://"),
        (_BODY, 0, body),
        (
            "scidac-checksum",
            _ENDS,
            f"{_XML}<scidacChecksum><version>1.0</version><suma>{suma:x}</suma><sumb>{sumb:x}</sumb></scidacChecksum>",
        ),
    ]
    return b"".join(_record(*record) for record in records)


def _record(kind: str, flags: int, content: object) -> bytes:
    data = content if isinstance(content, bytes) else str(content).encode()
    return _RECORD.pack(_MAGIC, 1, flags, len(data), kind.encode()) + data + bytes(-len(data) % 8)


def _records(data: bytes) -> dict[str, bytes]:
    records, at = {}, 0
    while data[at : at + _RECORD.size].strip():
        if at + _RECORD.size > len(data):
            raise ValueError("it is truncated within the header of a LIME record")
        magic, _, _, length, label = _RECORD.unpack_from(data, at)
        kind, at = label.split(b"\0")[0].decode("latin-1").strip().lower(), at + _RECORD.size
        if magic != _MAGIC:
            raise ValueError(f"it is damaged: no LIME record begins at byte {at - _RECORD.size}")
        if at + length > len(data):
            raise ValueError(f"it is truncated: its record {kind!r} should have {length:,} bytes")
        kind = _BODY if kind == "scidac-binary-data" else kind
        if kind == _BODY and kind in records:
            raise ValueError("it holds several configurations, and only files with one are supported")
        records[kind], at = data[at : at + length], at + length + -length % 8
    return records


def _tag(xml: bytes, name: str, pattern: str) -> str | None:
    """Real files have malformed XML, which a parser would refuse."""
    found = re.search(rf"<(?:\w+:)?{name}\s*>\s*({pattern})\s*<", xml.decode("latin-1"), re.IGNORECASE | re.ASCII)
    return found[1] if found else None


def _checksums(body: bytes, sites: int) -> list[int]:
    view, size = memoryview(body), len(body) // sites
    crc = np.fromiter((zlib.crc32(view[at : at + size]) for at in range(0, len(body), size)), np.uint64, sites)
    shifted = (crc << (np.arange(sites, dtype=np.uint64) % np.uint64(period)) for period in (29, 31))
    return [int(np.bitwise_xor.reduce(each | each >> np.uint64(32))) & 0xFFFFFFFF for each in shifted]
