"""Telling a file's format from its content, and choosing one to write."""

import re
from dataclasses import replace
from pathlib import Path

import torch

from lgkernels.chains import GROUPS, Group
from lgmodel.io.foreign import arrays, hirep, ildg, milc, nersc, openqcd, yang_mills
from lgmodel.io.foreign.links import from_links, made_periodic
from lgmodel.io.foreign.span import Span
from lgmodel.io.native import hdf5, unfinished
from lgmodel.io.stored import Stored
from lgmodel.support import memory
from lgmodel.support.atomic import check_writable, replacing_together
from lgmodel.support.checks import lattice_name

_BY_SUFFIX = {".h5": "hdf5", ".hdf5": "hdf5", ".npy": "npy", ".nersc": "nersc", ".ildg": "ildg", ".lime": "ildg"}
_BY_SUFFIX |= {".milc": "milc"}
OTHER_SUFFIXES = {".npz", ".pt", ".scidac", *(suffix for suffix, name in _BY_SUFFIX.items() if name != "hdf5")}
WRITABLE = sorted(set(_BY_SUFFIX.values()))
READABLE = "HDF5, NERSC, ILDG, SciDAC, MILC, openQCD, HiRep, yang-mills, .npy, .npz or .pt"

# The formats with a file for each configuration: their module, their groups and their numbers of dimensions.
_ONE_EACH = {
    "nersc": (nersc, ("SU2", "SU3"), range(2, 10)),
    "ildg": (ildg, ("SU2", "SU3"), range(2, 5)),
    "milc": (milc, ("SU3",), range(4, 5)),
}


def read(
    path: Path, lattice: tuple[int, ...] | None, beta: float | None, group: Group | None, layout: str | None
) -> Stored:
    """Read a file of any format. The arguments supply what it lacks, and must agree with what it has."""
    if not path.exists() and (folder := unfinished.folder_of(path)).exists():
        remedy = f"the same command continues it, and what it has finished can be loaded from {folder}"
        raise FileNotFoundError(f"the run that writes {path} is not finished: {remedy}")
    if path.is_dir() and unfinished.record_file(path).exists():
        stored = unfinished.read(path.absolute())
    elif not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    elif hdf5.is_ours(path):
        stored = hdf5.read(path)
    else:
        try:
            stored = _read_other(path, lattice, group, layout)
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from None
    found = stored.settings
    if lattice not in (None, found.lattice):
        raise ValueError(f"{path} has the lattice {lattice_name(found.lattice)}, not {lattice_name(lattice or ())}")
    for name, given, known in ("group", group, found.group), ("beta", beta, found.beta):
        if None not in (given, known) and given != known:
            raise ValueError(f"{path} has the {name} {known}, not {given}")
    return stored if beta is None else stored._replace(settings=replace(found, beta=beta))


def _read_other(path: Path, lattice: tuple[int, ...] | None, group: Group | None, layout: str | None) -> Stored:
    with path.open("rb") as file:
        start = file.read(4096)
    if arrays.matches(path, start):
        return arrays.read(path, start, lattice, group, layout)
    module = next((module for module in (ildg, nersc, milc, yang_mills, hirep, openqcd) if module.matches(start)), None)
    if module is None:
        cause = "it is empty" if not start else "it is truncated, or its format is unknown"
        raise ValueError(f"{cause}. It may be {READABLE}")
    memory.require(
        (6 if module in (hirep, yang_mills) else 2) * path.stat().st_size,
        torch.device("cpu"),
        f"reading {path}",
        "use a larger machine",
    )
    with path.open("rb") as file:
        links = ildg.read(Span(file), lattice) if module is ildg else module.read(Span(file))
    return from_links(made_periodic(links[None]), GROUPS[f"SU{links.shape[-1]}"])


def write(path: Path, stored: Stored, name: str | None, force: bool) -> list[Path]:
    name = _BY_SUFFIX.get(path.suffix.lower()) if name is None else name.lower()
    if name not in WRITABLE:
        raise ValueError(f"which format is {path} to have? End it in {', '.join(_BY_SUFFIX)}, or give --format")
    if stored.log_weights is not None and name != "hdf5":
        raise ValueError(
            f"cannot write {path}: {name.upper()} holds no weights, and without them these links are biased. "
            "Use .h5, or draw the ensemble by another method"
        )
    if name in ("hdf5", "npy"):
        check_writable(path, force)
        (hdf5 if name == "hdf5" else arrays).write(path, stored)
        return [path]
    module, groups, dimensions = _ONE_EACH[name]
    group = stored.settings.group
    dims = len(stored.settings.lattice)
    if group.name not in groups:
        cause = f"{name.upper()} holds {' and '.join(groups)} alone, and these links are {group}"
        raise ValueError(f"cannot write {path}: {cause}. Use .h5 or .npy")
    if dims not in dimensions:
        raise ValueError(f"cannot write {path}: {name.upper()} holds no lattice of {dims} dimensions. Use .h5 or .npy")
    count = len(stored.links)
    digits = max(4, len(str(count - 1)))
    paths = [path] if count == 1 else [path.with_stem(f"{path.stem}.{k:0{digits}}") for k in range(count)]
    for each in paths:
        check_writable(each, force)
    if force or count > 1:
        _refuse_stale(path, paths)
    configurations = (links for batch in stored.batches() for links in batch.cpu())
    with replacing_together() as replacing:
        for number, (each, links) in enumerate(zip(paths, configurations, strict=True)):
            with replacing(each, None) as file:
                file.writelines(module.encode(links, number))
    return paths


def _refuse_stale(path: Path, paths: list[Path]) -> None:
    """Refuse to leave older numbered files beside the new ones, where they would pass for part of the ensemble."""
    numbered = re.compile(rf"{re.escape(path.stem)}\.\d{{4,}}{re.escape(path.suffix)}")
    if stale := sorted({each for each in path.parent.iterdir() if numbered.fullmatch(each.name)} - set(paths)):
        span = f"{stale[0]} to {stale[-1].name}" if len(stale) > 1 else stale[0]
        raise FileExistsError(f"{span} would stay beside the new files: move or delete that, or choose another name")
