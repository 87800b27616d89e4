"""Other codes' files in their less usual forms are read, and none is silently taken for something else."""

import argparse
import re
import struct

import h5py
import numpy as np
import pytest
import torch

import lgmodel
from lgkernels import layouts
from lgmodel.io.foreign import binary


def draw(lattice, n):
    return lgmodel.sample(group="SU2", beta=6, lattice=lattice, n=n, seed=0, method="hmc", dtype=torch.complex128)


@pytest.fixture(scope="module")
def one():
    return draw((2, 3, 2, 4), 1)


@pytest.fixture(scope="module", params=[(6, 8), (4, 5, 6)], ids=str)
def links(request):
    return draw(request.param, 5).links.cpu()


@pytest.fixture
def load(tmp_path):
    def through_file(content, **options):
        path = tmp_path / "links.npy"
        path.write_bytes(content) if isinstance(content, bytes) else np.save(path, content.resolve_conj())
        return lgmodel.load(path, **options)

    return through_file


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda u: u.mT, "transposed"),
        (lambda u: u.mH, "daggered"),
        (lambda u: u[..., [1, 0, *range(2, u.shape[-3])], :, :], r"two directions are swapped|order \(1, 0, 2\)"),
        (lambda u: torch.stack([x.roll(1, 1 + mu) for mu, x in enumerate(u.unbind(-3))], -3), "from its end"),
        (lambda u: layouts.to_quaternions(u).roll(-1, -1), "scalar last"),
    ],
)
def test_another_convention_is_refused_by_its_name(change, named, links, load):
    with pytest.raises(ValueError, match=named):
        load(change(links))


def test_links_in_memory_are_held_to_the_same(links):
    with pytest.raises(ValueError, match="transposed"):
        lgmodel.Ensemble.from_links(links.mT)


@pytest.mark.parametrize("order", "CF")
def test_flat_sites_need_their_lattice(order, links, load):
    flat = layouts.to_flat_sites(links, order)
    with pytest.raises(ValueError, match=r"flat.*--lattice"):
        load(flat)
    assert torch.equal(load(flat, lattice=links.shape[1:-3]).links, links)


def test_other_programs_hdf5(links, tmp_path):
    pairs = np.rec.fromarrays([links.real.numpy(), links.imag.numpy()], names="re,im")
    with h5py.File(tmp_path / "theirs.h5", "w", userblock_size=1024) as file:
        file.attrs["format_version"], file["run/0/U"] = "3.1", pairs
    assert torch.equal(lgmodel.load(tmp_path / "theirs.h5").links, links)


def test_a_torch_file_with_objects_is_not_called_damaged(links, tmp_path):
    torch.save({"links": links, "options": argparse.Namespace(beta=6)}, tmp_path / "a.pt")
    with pytest.raises(ValueError, match="holds Python objects"):
        lgmodel.load(tmp_path / "a.pt")


def test_hirep_with_whole_matrices(one, load):
    links = one.links.cpu()
    time_first = links.movedim(4, 1).roll(1, -3)
    header = struct.pack(">5id", 2, *time_first.shape[1:5], binary.plaquette(links[0]))
    assert torch.equal(load(header + time_first.numpy().astype(">c16").tobytes()).links, links)


def test_scidac_without_ildg_records(one, load, tmp_path):
    data = one.save(tmp_path / "a.ildg")[0].read_bytes()
    data = re.sub(b"ildg-binary-data\0\0", b"scidac-binary-data", data).replace(b"ildg-format", b"some-record")
    assert torch.equal(load(data).links, one.links.cpu())


@pytest.mark.parametrize(
    ("kind", "colours", "precision"), [("SU3_GAUGE_3x3", 3, "IEEE64BIG"), ("SU2_GAUGE_2x2", 2, "IEEE64")]
)
def test_nersc_of_older_grid_and_of_unstated_byte_order(kind, colours, precision, one, load):
    links = one.links.cpu()
    header = {"DATATYPE": f"4D_{kind}", "FLOATING_POINT": precision, "PLAQUETTE": binary.plaquette(links[0])}
    header |= {f"DIMENSION_{mu}": extent for mu, extent in enumerate(one.lattice, 1)}
    header["LINK_TRACE"] = links.diagonal(dim1=-2, dim2=-1).real.sum(-1).mean().item() / colours
    text = "".join(f"{key} = {value}\n" for key, value in header.items())
    body = layouts.to_flat_sites(links, "F").numpy().astype(">c16").tobytes()
    assert torch.equal(load(f"BEGIN_HEADER\n{text}END_HEADER\n".encode() + body).links, links)
