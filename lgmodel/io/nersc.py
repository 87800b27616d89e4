"""NERSC archive files: a text header, and then the links."""

import re
from decimal import Decimal

import numpy as np
import torch
from torch import Tensor

from lgmodel.io import binary

# Codes disagree on the byte order of the bare names.
_PRECISIONS = {"32": ["<f4", ">f4"], "64": ["<f8", ">f8"]}
_PRECISIONS |= {"32LITTLE": ["<f4"], "64LITTLE": ["<f8"], "32BIG": [">f4"], "64BIG": [">f8"]}


def matches(start: bytes) -> bool:
    return re.match(rb"(\xef\xbb\xbf)?\s*BEGIN_HEADER", start, re.IGNORECASE) is not None


def read(data: bytes) -> Tensor:
    end = re.search(rb"[\r\n][ \t]*END_HEADER[ \t]*(\r\n|\n|\r)", data, re.IGNORECASE)
    if end is None:
        raise ValueError("it is truncated: its NERSC header has no END_HEADER")
    lines = (line.partition("=") for line in re.split("[\r\n]", data[: end.start()].decode("latin-1").upper()))
    header = {key.strip(): value.strip() for key, _, value in lines if value.strip()}
    kind = re.fullmatch(r"(\d)D_SU(\d+)_GAUGE(_\dX\d)?", header.get("DATATYPE", ""))
    if kind is None or kind[2] not in ("2", "3"):
        raise ValueError(f"its DATATYPE is {header.get('DATATYPE')!r}")
    # Without this line, the format's precision is single and big-endian.
    dtypes = _PRECISIONS.get(header.get("FLOATING_POINT", "IEEE32BIG").removeprefix("IEEE"))
    if dtypes is None:
        raise ValueError(f"its FLOATING_POINT is {header['FLOATING_POINT']!r}, which is unknown")
    lattice = [int(_entry(header, f"DIMENSION_{mu + 1}", r"\d+")) for mu in range(int(kind[1]))]
    body, colours, size = data[end.end() :], int(kind[2]), np.dtype(dtypes[0]).itemsize
    # Until 2021, Grid gave whole SU(2) matrices the type of SU(3), and divided their trace by 3.
    if colours == 3 and len(body) // (size * binary.link_count(lattice)) != 8:
        raise ValueError(binary.SU3)
    rows = 2 if kind[3] or colours == 3 else 1
    body = binary.payload(body, lattice, 4 * rows * size)
    # Numbers in the wrong byte order are mostly far above 1, or NaN.
    values = max((binary.numbers(body, dtype) for dtype in dtypes), key=lambda each: int((each.abs() < 1.001).sum()))
    if "CHECKSUM" in header and int(_entry(header, "CHECKSUM", "(0X)?[0-9A-F]+"), 16) != _checksum(values.numpy()):
        raise ValueError(
            f"its checksum is {header['CHECKSUM'].lower()}, but its data give {_checksum(values.numpy()):x}"
        )
    links = binary.first_axis_fastest(binary.from_rows(values, rows), lattice)
    for key, measure in ("PLAQUETTE", binary.plaquette), ("LINK_TRACE", binary.link_trace):
        if key in header:
            stated = Decimal(_entry(header, key, r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d{1,3})?"))
            last_digit = 10.0 ** min(0, int(stated.as_tuple().exponent))
            found = measure(links)
            found = min(found, found * 2 / colours, key=lambda value: abs(value - float(stated)))
            binary.verify(key.lower().replace("_", " "), float(stated), found, 1e-6 + last_digit / 2)
    return links


def encode(links: Tensor, number: int) -> bytes:
    values, dims = binary.in_file_order(links), links.shape[-3]
    first_rows = np.ascontiguousarray(values[:, :, :1])
    # The short form is the usual one, and serves where it loses nothing.
    short = np.array_equal(
        torch.view_as_real(binary.from_rows(torch.from_numpy(first_rows), 1)).flatten(), values.ravel()
    )
    values = first_rows if short else values
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"{dims}D_SU2_GAUGE" + ("" if short else "_2x2"),
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{mu + 1}": extent for mu, extent in enumerate(links.shape[:-3])},
        "CHECKSUM": f"{_checksum(values):x}",
        "LINK_TRACE": f"{binary.link_trace(links):.15f}",
        "PLAQUETTE": f"{binary.plaquette(links):.15f}",
        **{f"BOUNDARY_{mu + 1}": "PERIODIC" for mu in range(dims)},
        "SEQUENCE_NUMBER": number,
        "CREATOR": "lgmodel",
        "FLOATING_POINT": f"IEEE{8 * values.itemsize}BIG",
    }
    lines = ["BEGIN_HEADER", *(f"{key} = {value}" for key, value in header.items()), "END_HEADER", ""]
    return "\n".join(lines).encode() + binary.big_endian(values)


def _entry(header: dict[str, str], key: str, pattern: str) -> str:
    if not re.fullmatch(pattern, header.get(key, ""), re.ASCII):
        raise ValueError(f"its {key} is {header[key]!r}, which is no number" if key in header else f"it has no {key}")
    return header[key]


def _checksum(values: np.ndarray) -> int:
    return int(values.ravel().view(np.uint32).sum(dtype=np.uint32))
