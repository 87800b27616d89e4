"""Whatever order a file has, its links load with time last, or it is refused."""

import struct

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.io.foreign import binary, nersc

LATTICE = 4, 6, 4, 8


@pytest.fixture(scope="module")
def links():
    """SU(3), smooth, in a random gauge."""
    rough = lg.layouts.random_links(LATTICE, "SU3", seed=0)
    return lg.project(lg.stout(rough, 0.1, "SU3", steps=5), "SU3").to(torch.complex128)


@pytest.fixture
def load(tmp_path):
    def through_file(content, **options):
        path = tmp_path / "links.npy"
        path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content)
        return lgmodel.load(path, **options).links[0]

    return through_file


def time_first(links):
    return links.movedim(3, 0).roll(1, -3).numpy()


def as_openqcd(links):
    leaving = time_first(links)
    entering = np.stack([np.roll(leaving[..., mu, :, :], 1, mu) for mu in range(4)], -3)
    body = np.stack([leaving, entering], -3)[np.indices(leaving.shape[:4]).sum(0) % 2 == 1]
    return struct.pack("<4id", *leaving.shape[:4], 3 * binary.plaquette(links)) + body.astype("<c16").tobytes()


def as_hirep(links):
    body = time_first(links)
    return struct.pack(">5id", 3, *body.shape[:4], binary.plaquette(links)) + body.astype(">c16").tobytes()


def as_bare_ildg(links):
    body = links.permute(3, 2, 1, 0, 4, 5, 6).numpy().astype(">c16").tobytes()
    return struct.pack(">IHHQ128s", 0x456789AB, 1, 0xC000, len(body), b"ildg-binary-data") + body


def as_pyquda(links):
    return links.permute(4, 3, 2, 1, 0, 5, 6).numpy()


def as_quda(links):
    parity = np.indices(LATTICE[::-1]).sum(0) % 2
    return np.stack([as_pyquda(links)[:, parity == p].reshape(4, 8, 4, 6, 2, 3, 3) for p in (0, 1)], 1)


ARRAYS = {
    "pyquda": as_pyquda,
    "quda": as_quda,
    "sites reversed": lambda links: links.permute(3, 2, 1, 0, 4, 5, 6).numpy(),
    "time the first site axis": lambda links: links.movedim(3, 0).numpy(),
    "time the first direction": lambda links: links.roll(1, -3).numpy(),
}
FORMS = {"openqcd": as_openqcd, "hirep": as_hirep} | ARRAYS


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("lattice", [None, LATTICE], ids=["alone", "with its lattice"])
def test_time_loads_last(form, lattice, links, load):
    assert torch.equal(load(FORMS[form](links), lattice=lattice), links)


def test_an_openqcd_file_that_is_damaged_or_open_is_refused(links, load):
    opened = links.clone()
    opened[..., -1, 3, :, :] = 0
    with pytest.raises(ValueError, match="open boundaries"):
        load(as_openqcd(opened))
    with pytest.raises(ValueError, match="truncated"):
        load(as_openqcd(links)[:-144])
    with pytest.raises(ValueError, match="plaquette"):
        load(as_openqcd(links)[:-144] + as_openqcd(links)[24:168])


@pytest.mark.parametrize("lattice", [(8, 4, 6, 4), (4, 4, 6, 8), (4, 6, 8, 4), (2, 12, 4, 8), (16, 3, 4, 4)], ids=str)
def test_wrong_extents_for_a_file_that_names_none_are_refused(lattice, links, load):
    assert torch.equal(load(as_bare_ildg(links), lattice=LATTICE), links)
    with pytest.raises(ValueError, match="scrambles"):
        load(as_bare_ildg(links), lattice=lattice)


@pytest.mark.parametrize("form", [as_bare_ildg, as_pyquda])
def test_the_fermions_signs_are_undone_or_named(form, links, load):
    antiperiodic, staggered = links.clone(), links.clone()
    antiperiodic[..., -1, 3, :, :] *= -1
    assert torch.equal(load(form(antiperiodic), lattice=LATTICE), links)
    staggered[1::2, ..., 1, :, :] *= -1
    with pytest.raises(ValueError, match="staggered"):
        load(form(staggered), lattice=LATTICE)


@pytest.mark.parametrize("seed", range(8))
def test_random_and_unit_links_are_taken_as_they_stand(seed, load):
    lattice = [(5, 3), (3, 5, 6), (3, 5, 2, 6), (6, 6)][seed % 4]
    links = lg.layouts.random_links(lattice, "SU2", seed=seed)
    for each in links, lg.group_exp(0.1 * seed * lg.group_log(links, "SU2")):
        assert torch.equal(load(each.numpy(), lattice=lattice), each)


def test_numbered_files_never_mix_two_ensembles(tmp_path, monkeypatch):
    def full_disk():
        raise OSError("no space")

    old, new = (lgmodel.Ensemble.from_links(lg.layouts.random_links((2, 2), "SU2", batch=n, seed=n)) for n in (4, 2))
    files = old.save(tmp_path / "c.nersc")
    contents = [file.read_bytes() for file in files]
    for shorter in new, new[0]:
        with pytest.raises(FileExistsError, match=r"c\.0003\.nersc would stay"):
            shorter.save(tmp_path / "c.nersc", force=True)
    monkeypatch.setattr(nersc, "encode", lambda links, number: [b"new"] if number < 3 else full_disk())
    with pytest.raises(OSError, match="no space"):
        old.save(tmp_path / "c.nersc", force=True)
    assert [file.read_bytes() for file in sorted(tmp_path.iterdir())] == contents


def in_landau_gauge(lattice, generators):
    """Fields without divergence. With two directions swapped, their plaquette is higher."""
    axes, noise = tuple(range(len(lattice))), np.random.default_rng(0).normal(size=(*lattice, len(lattice), generators))
    k = np.stack(np.meshgrid(*(np.exp(2j * np.pi * np.fft.fftfreq(n)) - 1 for n in lattice), indexing="ij"), -1)[
        ..., None
    ]
    modes, squares = np.fft.fftn(noise, axes=axes), (abs(k) ** 2).sum(-2, keepdims=True) + 1e-9
    modes -= k * (k.conj() * modes).sum(-2, keepdims=True) / squares
    return lg.group_exp(0.5 * torch.from_numpy(np.fft.ifftn(modes, axes=axes).real.copy()))


def test_gauge_fixed_links_are_neither_refused_nor_reordered(load):
    flat = in_landau_gauge((64, 64), 3)
    assert binary.plaquette(flat.flip(-3)) > binary.plaquette(flat) + 0.05
    assert torch.equal(load(flat.numpy()), flat)
    links = in_landau_gauge((6, 6, 6, 8), 8)
    assert torch.equal(load(links.numpy()), links) and torch.equal(
        load(as_bare_ildg(links), lattice=(6, 6, 6, 8)), links
    )
    for array, layout in (as_pyquda(links), "pyquda"), (links.movedim(4, 0).numpy(), "direction-first"):
        with pytest.raises(ValueError, match="--layout pyquda"):
            load(array)
        assert torch.equal(load(array, layout=layout), links) and torch.equal(load(array, lattice=(6, 6, 6, 8)), links)
