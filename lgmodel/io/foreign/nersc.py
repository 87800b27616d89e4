"""NERSC archive files: a text header, and then the links."""

import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lgmodel.io.foreign import binary
from lgmodel.io.foreign.span import Span

# Codes disagree on the byte order of the bare names.
_PRECISIONS = {"32": ["<f4", ">f4"], "64": ["<f8", ">f8"]}
_PRECISIONS |= {"32LITTLE": ["<f4"], "64LITTLE": ["<f8"], "32BIG": [">f4"], "64BIG": [">f8"]}


def matches(start: bytes) -> bool:
    return re.match(rb"(\xef\xbb\xbf)?\s*BEGIN_HEADER", start, re.IGNORECASE) is not None


def read(data: Span) -> Tensor:
    start = bytes(data[: binary.BYTES_AT_ONCE])
    end = re.search(rb"[\r\n][ \t]*END_HEADER[ \t]*(\r\n|\n|\r)", start, re.IGNORECASE)
    if end is None:
        raise ValueError("it is truncated: its NERSC header has no END_HEADER")
    lines = (line.partition("=") for line in re.split("[\r\n]", start[: end.start()].decode("latin-1").upper()))
    header = {key.strip(): value.strip() for key, _, value in lines if value.strip()}
    kind = re.fullmatch(r"(\d)D_SU(\d+)_GAUGE(_\dX\d)?", header.get("DATATYPE", ""))
    if kind is None or kind[2] not in ("2", "3"):
        raise ValueError(f"its DATATYPE is {header.get('DATATYPE')!r}, and only SU(2) and SU(3) are read")
    # Without this line, the format's precision is single and big-endian.
    dtypes = _PRECISIONS.get(header.get("FLOATING_POINT", "IEEE32BIG").removeprefix("IEEE"))
    if dtypes is None:
        raise ValueError(f"its FLOATING_POINT is {header['FLOATING_POINT']!r}, which is unknown")
    lattice = [int(_entry(header, f"DIMENSION_{mu + 1}", r"\d+")) for mu in range(int(kind[1]))]
    body = data[end.end() :]
    label = int(kind[2])
    size = np.dtype(dtypes[0]).itemsize
    colours, rows = label, label if kind[3] else label - 1
    # Until 2021, Grid gave whole SU(2) matrices the type of SU(3), and divided their trace by 3.
    if label == 3 and 0 <= len(body) - 8 * size * binary.link_count(lattice) < binary.link_count(lattice):
        colours = rows = 2
    body = binary.payload(body, lattice, 2 * rows * colours * size)
    dtype = min(dtypes, key=partial(_distance_from_unit_length, bytes(body[: 2 * colours * size])))
    if "CHECKSUM" in header:
        found = _checksum(np.frombuffer(piece, f"{dtype[0]}u4") for piece in body.pieces(binary.BYTES_AT_ONCE))
        if int(_entry(header, "CHECKSUM", "(0X)?[0-9A-F]+"), 16) != found:
            raise ValueError(f"its checksum is {header['CHECKSUM'].lower()}, but its data give {found:x}")
    links = binary.read_links(body, lattice, dtype, partial(binary.from_rows, rows=rows, colours=colours))
    for key, measure in ("PLAQUETTE", binary.plaquette), ("LINK_TRACE", binary.link_trace):
        if key in header:
            stated = Decimal(_entry(header, key, r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d{1,3})?"))
            last_digit = 10.0 ** min(0, int(stated.as_tuple().exponent))
            true = measure(links)
            mean = min(true, true * colours / label, key=lambda value: abs(value - float(stated)))
            binary.verify(key.lower().replace("_", " "), float(stated), mean, 1e-6 + last_digit / 2)
    return links


def _distance_from_unit_length(row: bytes, dtype: str) -> float:
    """How far a row is from unit length. In the wrong byte order its numbers are huge, tiny or NaN."""
    return (binary.numbers(row, dtype).double().norm() - 1).abs().nan_to_num(torch.inf).item()


def _last_row_follows(values: np.ndarray) -> bool:
    colours = values.shape[2]
    whole = torch.from_numpy(values)
    rebuilt = binary.from_rows(whole[:, :, :-1].contiguous(), colours - 1, colours)
    return torch.equal(torch.view_as_real(rebuilt).flatten(), whole.flatten())


def encode(links: Tensor, number: int) -> Iterator[bytes]:
    dims, colours = links.shape[-3:-1]
    # The short form is the usual one, and serves where it loses nothing.
    short = all(map(_last_row_follows, binary.in_file_order(links)))

    def slabs() -> Iterator[np.ndarray]:
        return (values[:, :, : colours - short] for values in binary.in_file_order(links))

    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"{dims}D_SU{colours}_GAUGE" + ("" if short else f"_{colours}x{colours}"),
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{mu + 1}": extent for mu, extent in enumerate(links.shape[:-3])},
        "CHECKSUM": f"{_checksum(values.ravel().view(np.uint32) for values in slabs()):x}",
        "LINK_TRACE": f"{binary.link_trace(links):.15f}",
        "PLAQUETTE": f"{binary.plaquette(links):.15f}",
        **{f"BOUNDARY_{mu + 1}": "PERIODIC" for mu in range(dims)},
        "SEQUENCE_NUMBER": number,
        "CREATOR": "lgmodel",
        "FLOATING_POINT": f"IEEE{4 * links.itemsize}BIG",
    }
    lines = ["BEGIN_HEADER", *(f"{key} = {value}" for key, value in header.items()), "END_HEADER", ""]
    yield "\n".join(lines).encode()
    yield from map(binary.big_endian, slabs())


def _entry(header: dict[str, str], key: str, pattern: str) -> str:
    if not re.fullmatch(pattern, header.get(key, ""), re.ASCII):
        raise ValueError(f"its {key} is {header[key]!r}, which is no number" if key in header else f"it has no {key}")
    return header[key]


def _checksum(pieces: Iterable[np.ndarray]) -> int:
    return sum(int(words.sum(dtype=np.uint32)) for words in pieces) % 2**32
