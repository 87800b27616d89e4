"""ILDG and SciDAC files: LIME records with the links, their format and a SciDAC checksum."""

import re
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from lgmodel.io.foreign import binary, conventions
from lgmodel.io.foreign.span import Span

_MAGIC = 0x456789AB
_RECORD = struct.Struct(">IHHQ128s")
_BEGINS, _ENDS = 0x8000, 0x4000
_AXES = "lx", "ly", "lz", "lt"
_BODY = "ildg-binary-data"
_XML = '<?xml version="1.0" encoding="UTF-8"?>'


def matches(start: bytes) -> bool:
    return start[:4] == _MAGIC.to_bytes(4)


def read(data: Span, lattice: Sequence[int] | None) -> Tensor:
    records = _records(data)
    if _BODY not in records:
        raise ValueError("it is truncated, or no ILDG file: it has no ildg-binary-data or scidac-binary-data record")
    body = records[_BODY]
    description = records.get("ildg-format")
    label = _stated_colours(records)
    stated = [int(extent) for axis in _AXES if (extent := _tag(description, axis, r"\d+"))]
    if len(stated) < len(_AXES):
        stated = list(map(int, _tag(records.get("scidac-private-file-xml"), "dims", r"[\d\s]+").split()))
    if stated:
        lattice = stated
        while len(lattice) > 2 and lattice[-1] == 1:
            lattice = lattice[:-1]
    if lattice is None:
        raise ValueError("it does not say what its lattice is: give it with --lattice, or lattice= in Python")

    colours, rows, size = _shape_of_links(records, len(body) / binary.link_count(lattice), label)
    body = binary.payload(body, lattice, 2 * rows * colours * size)
    per_site = 2 * rows * colours * size * len(lattice)
    if "scidac-checksum" in records:
        sums = [_tag(records["scidac-checksum"], name, "[0-9a-f]+") for name in ("suma", "sumb")]
        found = _checksums(body.pieces(binary.BYTES_AT_ONCE // per_site * per_site), per_site)
        if [int(each or "-1", 16) for each in sums] != found:
            raise ValueError(f"its checksum is {sums[0]} {sums[1]}, but its data give {found[0]:x} {found[1]:x}")
    links = binary.read_links(body, lattice, f">f{size}", partial(binary.from_rows, rows=rows, colours=colours))
    if not stated:
        conventions.refuse_wrong_extents(links)
    return links


def _stated_colours(records: dict[str, Span]) -> int:
    """The N that the file names. Another group's links can be as long as those of SU(2) or SU(3)."""
    field = _tag(records.get("ildg-format"), "field", r"\w+").lower()
    field = field or f"su{_tag(records.get('scidac-private-record-xml'), 'colors', '[0-9]+') or 2}gauge"
    group = re.fullmatch(r"(su|so|sp|u)(\d+)(gauge|phase)", field)
    name = f"{group[1].upper().replace('SP', 'Sp')}({int(group[2])})" if group else repr(field)
    if name not in ("SU(2)", "SU(3)"):
        raise ValueError(f"it holds {name} links, and only SU(2) and SU(3) are read")
    return int(name[3])


def _shape_of_links(records: dict[str, Span], bytes_per_link: float, label: int) -> tuple[int, int, int]:
    """The colours, the rows that are stored, and the bytes of a number."""
    description, scidac = records.get("ildg-format"), records.get("scidac-private-record-xml")
    # Some codes label SU(2) data su3gauge, so between those two the size decides.
    colours = 2 if bytes_per_link in (16, 32, 64) else 3 if bytes_per_link in (48, 72, 96, 144) else label
    rows = int(_tag(description, "rows", f"{colours - 1}") or colours)
    bits = _tag(description, "precision", "32|64") or {"F": 32, "D": 64}.get(_tag(scidac, "precision", "F|D").upper())
    return colours, rows, int(bits) // 8 if bits else 4 if bytes_per_link == 8 * rows * colours else 8


def encode(links: Tensor, number: int) -> Iterator[bytes]:
    dims, colours = links.shape[-3:-1]
    lattice = [*links.shape[:-3], 1, 1][:4]
    size = links.itemsize // 2
    per_link = 2 * colours**2 * size
    letter = "FD"[size == 8]
    extents = "".join(f"<{axis}>{extent}</{axis}>" for axis, extent in zip(_AXES, lattice, strict=True))
    suma, sumb = _checksums(map(binary.big_endian, binary.in_file_order(links)), dims * per_link)
    leading = [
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
            f"<datatype>QDP_{letter}{colours}_ColorMatrix</datatype><precision>{letter}</precision>"
            f"<colors>{colours}</colors><typesize>{per_link}</typesize><datacount>{dims}</datacount></scidacRecord>",
        ),
        ("scidac-record-xml", 0, f"<info>configuration {number}</info>"),
        (
            "ildg-format",
            0,
            f'{_XML}<ildgFormat xmlns="http://www.lqcd.org/ildg"><version>1.0</version><field>su{colours}gauge</field>'
            f"<precision>{8 * size}</precision>{extents}</ildgFormat>",
        ),
        ("ildg-data-lfn", 0, "lfn://"),
    ]
    yield from (_record(*record) for record in leading)
    yield _RECORD.pack(_MAGIC, 1, 0, links.nbytes, _BODY.encode())
    yield from map(binary.big_endian, binary.in_file_order(links))
    sums = f"{_XML}<scidacChecksum><version>1.0</version><suma>{suma:x}</suma><sumb>{sumb:x}</sumb></scidacChecksum>"
    yield _record("scidac-checksum", _ENDS, sums)


def _record(kind: str, flags: int, text: str) -> bytes:
    data = text.encode()
    return _RECORD.pack(_MAGIC, 1, flags, len(data), kind.encode()) + data + bytes(-len(data) % 8)


def _records(data: Span) -> dict[str, Span]:
    records, at = {}, 0
    while (header := bytes(data[at : at + _RECORD.size])).strip():
        if at + _RECORD.size > len(data):
            raise ValueError("it is truncated within the header of a LIME record")
        magic, _, _, length, label = _RECORD.unpack(header)
        kind = label.split(b"\0")[0].decode("latin-1").strip().lower()
        at = at + _RECORD.size
        if magic != _MAGIC:
            raise ValueError(f"it is damaged: no LIME record begins at byte {at - _RECORD.size}")
        if at + length > len(data):
            raise ValueError(f"it is truncated: its record {kind!r} should have {length:,} bytes")
        kind = _BODY if kind == "scidac-binary-data" else kind
        if kind == _BODY and kind in records:
            raise ValueError("it holds several configurations, and only files with one are supported")
        records[kind], at = data[at : at + length], at + length + -length % 8
    return records


def _tag(xml: Span | None, name: str, pattern: str) -> str:
    """The text of an XML tag, or "" if there is none. Real files have malformed XML, which a parser would refuse."""
    text = bytes(xml or b"").decode("latin-1")
    found = re.search(rf"<(?:\w+:)?{name}\s*>\s*({pattern})\s*<", text, re.IGNORECASE | re.ASCII)
    return found[1] if found else ""


def _checksums(pieces: Iterable[bytes], per_site: int) -> list[int]:
    """SciDAC's two checksums of the data, whose pieces must hold whole sites."""
    crcs = (zlib.crc32(piece[at : at + per_site]) for piece in pieces for at in range(0, len(piece), per_site))
    return binary.rotated_sums(np.fromiter(crcs, np.uint32), 0).tolist()
