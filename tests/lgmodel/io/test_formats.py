"""What we write reads back equal. What is damaged is refused, with the file and the cause."""

import hashlib
import json
import re
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lgkernels as lg
import lgmodel
from lgkernels import layouts
from lgmodel.io.foreign import binary
from tests import FILES

FORMATS = "h5", "npy", "npz", "pt", "nersc", "ildg", "hirep", "conf"


def draw(group="SU2", lattice=(2, 3, 2, 4), n=1, dtype=torch.complex128):
    schedule = lgmodel.HMCSchedule(trajectories=1, steps=10, step_size=0.05, warmup=10)
    run = {"seed": 2**63 + 1, "method": "hmc", "schedule": schedule, "dtype": dtype, "device": "cpu"}
    return lgmodel.sample(group=group, beta=4, lattice=lattice, n=n, **run)


def write(ensemble, path):
    """In any format that we read, as the other codes' manuals describe theirs."""
    links, kind = ensemble.links, path.suffix[1:]
    if kind in ("hirep", "conf"):
        links = links.movedim(-4, 1).roll(1, -3)
    if kind == "npz":
        np.savez_compressed(path, beta=4.0, configurations=links.numpy())
    elif kind == "pt":
        torch.save({"step": 3, "links": links}, path)
    elif kind == "hirep":
        q = layouts.to_quaternions(links).numpy() * [1, 1, -1, 1]
        path.write_bytes(
            struct.pack(">5id", 2, *links.shape[1:5], binary.plaquette(links[0])) + q.astype(">f8").tobytes()
        )
    elif kind == "conf":
        body = layouts.to_quaternions(layouts.to_flat_sites(links, "F")).numpy().astype(">f8").tobytes()
        path.write_bytes(
            f"4 {' '.join(map(str, links.shape[1:5]))} 7 {hashlib.md5(body).hexdigest()}\n".encode() + body
        )
    else:
        ensemble.save(path)
    return path


@pytest.fixture(scope="module")
def one():
    return draw()


@pytest.fixture(scope="module")
def contents(one, tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    return {kind: write(one, folder / f"links.{kind}").read_bytes() for kind in FORMATS}


@pytest.fixture
def load(tmp_path):
    def from_bytes(data, **options):
        (tmp_path / "no suffix").unlink(missing_ok=True)
        (tmp_path / "no suffix").write_bytes(data)
        return lgmodel.load(tmp_path / "no suffix", **options)

    return from_bytes


@pytest.mark.parametrize("kind", FORMATS)
def test_the_content_tells_the_format(kind, one, contents, load):
    ensemble = load(contents[kind])
    assert (ensemble.group, ensemble.lattice) == ("SU2", one.lattice)
    assert torch.equal(ensemble.links, one.links)


@pytest.mark.parametrize("kind", ["h5", "npy", "nersc", "ildg"])
@pytest.mark.parametrize("lattice", [(3, 5), (4, 4, 4), (4, 4, 4, 4)], ids=str)
@pytest.mark.filterwarnings("ignore:the plaquette was still drifting")
def test_what_we_write_reads_back_equal(kind, lattice, dtype, tmp_path):
    ensemble = draw(lattice=lattice, n=3, dtype=dtype)
    paths = ensemble.save(tmp_path / f"links.{kind}")
    assert torch.equal(torch.cat([lgmodel.load(path).links for path in paths]), ensemble.links)
    with pytest.raises(FileExistsError, match="--force"):
        ensemble.save(tmp_path / f"links.{kind}")
    assert ensemble.save(tmp_path / f"links.{kind}", force=True) == paths == sorted(tmp_path.iterdir())


# A loaded ensemble is measured on the CPU, which rounds otherwise than a GPU.
@pytest.mark.cpu
def test_plain_h5py_reads_our_file(tmp_path):
    ensemble = lgmodel.sample(group="U2", beta=4, lattice=(3, 5), n=6, seed=2**64 - 1)
    with h5py.File(ensemble.save(tmp_path / "u2.h5")[0]) as file:
        assert np.array_equal(file["links"], ensemble.links.cpu().numpy())
        known = {"group": "U2", "beta": 4, "seed": 2**64 - 1, "method": "maala", "format_version": 2}
        known |= {"acceptance": ensemble.acceptance, "lgkernels_version": lg.__version__}
        assert {name: file.attrs[name] for name in known} == known
        assert lgmodel.Schedule(**json.loads(file.attrs["schedule"])) == ensemble.schedule
        assert len(file.attrs["model_sha256"]) == 64
    loaded = lgmodel.load(tmp_path / "u2.h5")
    assert (repr(loaded), dict(loaded.measure())) == (repr(ensemble), dict(ensemble.measure()))
    assert [len(batch) for batch in loaded.batches(4)] == [4, 2]


def test_format_version_1_keeps_its_meaning():
    ensemble = lgmodel.load(FILES / "ensemble-v1.h5")
    assert (ensemble.group, ensemble.beta, ensemble.lattice, ensemble.seed) == ("U2", 6, (2, 3), 1)
    assert ensemble.schedule == lgmodel.HMCSchedule(trajectories=2, steps=3, step_size=0.1)
    assert (ensemble.chain.tolist(), ensemble.acceptance) == ([0, 0, 0, 1, 1, 1], 1)
    assert ensemble.measure()["W1x1"].value == pytest.approx(0.271640, abs=1e-6)


AS_PEOPLE_SAVE = {
    "crlf": lambda text: text.replace(b"\n", b"\r\n"),
    "bom": lambda text: b"\xef\xbb\xbf" + text,
    "other case": bytes.swapcase,
    "spaces": lambda text: b" " + text.replace(b" ", b" \t ").replace(b"\n", b"  \n"),
    "blank lines": lambda text: b"\n" + text.replace(b"\n", b"\n\n"),
    "unknown keys": lambda text: text.replace(b"CREATOR", "NOTE = a = β\nEMPTY =\nCREATOR".encode()),
}


@pytest.mark.parametrize("change", AS_PEOPLE_SAVE)
@pytest.mark.parametrize(("kind", "end"), [("nersc", b"END_HEADER\n"), ("conf", b"\n")])
def test_headers_as_people_save_them(kind, end, change, one, contents, load):
    header, body = contents[kind].split(end, 1)
    assert torch.equal(load(AS_PEOPLE_SAVE[change](header + end) + body).links, one.links)


@pytest.mark.parametrize(("name", "dtype"), [("IEEE64LITTLE", "<f8"), ("IEEE64", "<f8"), ("IEEE32", "<f4")])
def test_nersc_with_both_rows_in_little_endian(name, dtype, one, load):
    values = torch.view_as_real(layouts.to_flat_sites(one.links, "F")).numpy().astype(dtype)
    extents = "".join(f"DIMENSION_{mu} = {extent}\n" for mu, extent in enumerate(one.lattice, 1))
    checksum = sum(values.ravel().view("<u4").tolist()) % 2**32
    header = f"BEGIN_HEADER\nDATATYPE = 4D_SU2_GAUGE_2x2\n{extents}FLOATING_POINT = {name}\nCHECKSUM = {checksum:x}\n"
    links = load(f"{header}END_HEADER\n".encode() + values.tobytes()).links
    assert torch.equal(links, one.links.to(links.dtype))


properties = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize("kind", FORMATS)
@properties
@given(st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_refused(kind, one, contents, load, share):
    data = contents[kind][: int(share * len(contents[kind]))]
    try:
        links = load(data).links
    except ValueError as error:
        assert re.search("no suffix.*(truncated|empty)", str(error))
    else:
        # Only an ILDG file's last record, or its padding, can go without harm.
        assert kind == "ildg" and torch.equal(links, one.links)


@pytest.mark.parametrize("kind", FORMATS)
@properties
@given(st.integers(0, 1500) | st.integers(0, 10**6), st.integers(1, 255))
def test_a_corrupted_file_is_refused_or_still_right(kind, one, contents, load, place, flips):
    data = bytearray(contents[kind])
    data[place % len(data)] ^= flips
    try:
        links = load(data).links
    except ValueError as error:
        assert "no suffix" in str(error)
    else:
        # Without a checksum, only what takes a link out of the group can be seen.
        torch.testing.assert_close(links, one.links, rtol=0, atol=0.02 if kind in ("npy", "hirep") else 0)


@pytest.mark.parametrize(
    ("kind", "old", "new", "cause"),
    [
        ("nersc", b"CHECKSUM = ", b"CHECKSUM = 1", "checksum"),
        ("nersc", b"PLAQUETTE = 0", b"PLAQUETTE = -0", "plaquette"),
        ("nersc", b"4D_SU2_GAUGE", b"4D_SU3_GAUGE_3x3", "truncated"),
        ("nersc", b"4D_SU2_GAUGE", b"4D_SU4_GAUGE", r"only SU\(2\) and SU\(3\)"),
        ("nersc", b"DIMENSION_1 = 2", b"DIMENSION_1 = 2000000000000", "truncated"),
        ("ildg", b"<suma>", b"<sumb>", "checksum"),
        ("conf", b"4 4 2", b"4 4000000000000 2", "truncated"),
        ("hirep", struct.pack(">2i", 2, 4), struct.pack(">2i", 4, 4), r"SU\(4\)"),
        ("hirep", struct.pack(">2i", 2, 4), struct.pack(">2i", 2, 2**30), "truncated"),
        ("npy", b"(1, 2, 3, 2, 4, 4, 2, 2), }" + b" " * 12, b"(1000000000000, 2, 3, 2, 4, 4, 2, 2), }", "truncated"),
    ],
)
def test_a_wrong_header_is_named(kind, old, new, cause, contents, load):
    with pytest.raises(ValueError, match=f"no suffix.*{cause}"):
        load(contents[kind].replace(old, new, 1))


@pytest.mark.parametrize(
    ("field", "name"),
    [
        ("su4gauge", "SU(4)"),
        ("sp4gauge", "Sp(4)"),
        ("so4gauge", "SO(4)"),
        (" u2gauge", "U(2)"),
        ("u1phase ", "U(1)"),
        ("g2gauge ", "'g2gauge'"),
        ("SU5GAUGE", "SU(5)"),
    ],
)
def test_an_ildg_file_of_another_group_is_refused_by_its_name(field, name, contents, load):
    """Here the links are as long as those of SU(2), and even lie in that group."""
    with pytest.raises(ValueError, match=re.escape(f"it holds {name} links, and only SU(2) and SU(3)")):
        load(contents["ildg"].replace(b"su2gauge", field.encode()))


def test_a_scidac_file_of_another_group_is_refused_by_its_colours(contents, load):
    with pytest.raises(ValueError, match=r"it holds SU\(4\) links"):
        load(contents["ildg"].replace(b"ildg-format", b"ildg-ignore").replace(b"<colors>2", b"<colors>4"))


def test_hdf5_that_is_newer_or_hollow_is_refused(one, tmp_path):
    with h5py.File(write(one, tmp_path / "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 5
    with h5py.File(write(one, tmp_path / "hollow.h5"), "r+") as file:
        del file["links"]
        file.create_dataset("links", (10**12, *one.links.shape[1:]), np.complex128, chunks=True)
    for name, cause in ("newer", "version 5.*upgrade"), ("hollow", "holds fewer"):
        with pytest.raises(ValueError, match=f"{name}.h5.*{cause}"):
            lgmodel.load(tmp_path / f"{name}.h5")


def test_a_hollow_npz_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "hollow.npz", "w") as archive, archive.open("links.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**6, 2, 2, 2)}
        )
    with pytest.raises(ValueError, match="truncated"):
        lgmodel.load(tmp_path / "hollow.npz")


@pytest.mark.parametrize(
    "form", [layouts.to_direction_first, layouts.to_real_pairs, layouts.to_quaternions, torch.squeeze]
)
@pytest.mark.parametrize("lattice", [(5, 6), (4, 4, 4, 4)], ids=str)
def test_arrays_in_other_layouts(form, lattice, load_array):
    links = draw(lattice=lattice).links
    assert torch.equal(load_array(form(links)).links, links)


def test_an_ambiguous_axis_order_is_refused_until_it_is_given(load_array):
    links = layouts.random_links((4, 4, 4, 4), "U2", batch=2, seed=0)
    with pytest.raises(ValueError, match=r"array\.npy.*ambiguous.*--layout"):
        load_array(links)
    assert torch.equal(load_array(links, layout="direction-last").links, links)
    assert torch.equal(load_array(layouts.to_direction_first(links), layout="direction-first").links, links)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda u: 1.1 * u, {}, "not in the group"),
        (lambda u: u * torch.nan, {}, "not in the group"),
        (lambda u: u, {"group": "SU2"}, "not in the group SU2"),
        (lambda u: u, {"lattice": (5, 3)}, "on the lattice 5x3"),
        (lambda u: u, {"group": "SU3"}, "2×2 matrices, which are not those of SU3"),
        (lambda u: u.new_ones(4, 4, 2, 4, 4), {}, "no complex matrices of up to 3×3"),
        (lambda u: u.real.int(), {}, "int32"),
        (lambda u: u[:0], {}, "no configuration"),
    ],
)
def test_arrays_that_are_no_links(change, options, cause, load_array):
    with pytest.raises(ValueError, match=rf"array\.npy.*{cause}"):
        load_array(change(layouts.random_links((3, 5), "U2", batch=1, seed=0)), **options)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code(tmp_path):
    payload = Touch(tmp_path / "touched")
    torch.save({"links": payload}, tmp_path / "a.pt")
    np.save(tmp_path / "a.npy", np.array([payload]))
    np.savez(tmp_path / "a.npz", links=np.array([payload]))
    for name in "a.pt", "a.npy", "a.npz":
        with pytest.raises(ValueError, match=name):
            lgmodel.load(tmp_path / name)
    assert not payload.path.exists()


@pytest.mark.parametrize("kind", ["nersc", "ildg"])
def test_u2_does_not_go_into_a_format_for_su2(kind, tmp_path):
    with pytest.raises(ValueError, match="holds SU2 and SU3 alone"):
        draw("U2", (3, 3)).save(tmp_path / f"links.{kind}")
    assert not list(tmp_path.iterdir())
