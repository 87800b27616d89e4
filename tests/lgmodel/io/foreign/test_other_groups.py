"""Files of SU(3), U(3) and U(1) links."""

import struct
import subprocess
import sys

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels import layouts
from lgmodel.io.foreign import binary
from tests.lgkernels.cases import assert_near, generators, normal
from tests.marks import SINGLE, quick

LATTICE = 2, 3, 2, 5


def draw(group, lattice, n=1, dtype=torch.complex128):
    """Warm links in a random gauge. A sampler would first have to compile."""
    noise = 0.3 * normal(n, *lattice, len(lattice), len(generators(group)), dtype=torch.float64)
    omega = layouts.random_elements((n, *lattice), group, seed=0, dtype=torch.complex128)
    with lg.use_backend("reference"):
        links = layouts.gauge_transform(lg.group_exp(noise), omega)
    return lgmodel.Ensemble.from_links(links.to(dtype), group)


@pytest.fixture(scope="module")
def su3():
    return draw("SU3", LATTICE, dtype=torch.complex64)


@pytest.fixture(params=[2**16, 100], ids=["whole", "in slabs"])
def slabs(request, monkeypatch):
    monkeypatch.setattr(binary, "_LINKS_AT_ONCE", request.param)
    monkeypatch.setattr(binary, "BYTES_AT_ONCE", 16 * request.param)


def numbers(links):
    return torch.view_as_real(layouts.to_flat_sites(links[0], "F").contiguous()).numpy()


@pytest.mark.parametrize("kind", ["h5", "npy"])
@pytest.mark.parametrize("group", ["U1", "SU3", "U3"])
@quick(dtype=SINGLE)
def test_our_own_files_hold_every_group(group, kind, dtype, tmp_path):
    ensemble = draw(group, (3, 5), n=2, dtype=dtype)
    loaded = lgmodel.load(*ensemble.save(tmp_path / f"links.{kind}"))
    assert loaded.group == group
    assert torch.equal(loaded.links, ensemble.links)


@pytest.mark.parametrize("kind", ["nersc", "ildg", "milc"])
def test_su3_reads_back_equal(kind, dtype, slabs, tmp_path):
    ensemble = draw("SU3", LATTICE, n=2, dtype=dtype)
    loaded = [lgmodel.load(path) for path in ensemble.save(tmp_path / f"links.{kind}")]
    assert {each.group for each in loaded} == {"SU3"}
    wanted = ensemble.links.to(torch.complex64 if kind == "milc" else dtype)
    assert torch.equal(torch.cat([each.links for each in loaded]), wanted)


@pytest.mark.parametrize("rows", [2, 3])
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(("name", "order"), [("BIG", ">"), ("LITTLE", "<"), ("", ">"), ("", "<")])
@pytest.mark.parametrize("is_cold", [False, True], ids=["warm", "cold"])
def test_every_form_of_nersc(rows, bits, name, order, is_cold, su3, slabs, tmp_path):
    links = torch.eye(3).to(su3.links).expand_as(su3.links) if is_cold else su3.links
    values = numbers(links)[:, :, :rows].astype(f"{order}f{bits // 8}")
    checksum = sum(values.ravel().view(f"{order}u4").tolist()) % 2**32
    lines = [f"DIMENSION_{mu} = {extent}" for mu, extent in enumerate(LATTICE, 1)]
    lines += [f"DATATYPE = 4D_SU3_GAUGE{'_3x3' * (rows == 3)}", f"FLOATING_POINT = IEEE{bits}{name}"]
    lines += [f"CHECKSUM = {checksum:x}", f"PLAQUETTE = {1 - lg.wilson_action(links, 1 / 360).item():.6f}"]
    (tmp_path / "links").write_bytes("\n".join(["BEGIN_HEADER", *lines, "END_HEADER", ""]).encode() + values.tobytes())
    assert_near(lgmodel.load(tmp_path / "links").links.to(links.dtype), links, ulp=4)


def milc_file(links, order, sites):
    words = numbers(links)[sites].view(np.uint32).ravel().tolist()
    sums = [0, 0]
    for i, word in enumerate(words):
        for k, period in enumerate((29, 31)):
            sums[k] ^= (word << i % period | word >> 32 - i % period) % 2**32
    header = struct.pack(f"{order}5i64si{len(sites)}i2I", 20103, *LATTICE, b"a date", 1, *sites, *sums)
    return header + struct.pack(f"{order}{len(words)}I", *words)


@pytest.mark.parametrize("order", "<>")
def test_milc_with_a_list_of_sites(order, su3, slabs, tmp_path):
    sites = np.random.default_rng(0).permutation(60).tolist()
    (tmp_path / "links").write_bytes(milc_file(su3.links, order, sites))
    assert torch.equal(lgmodel.load(tmp_path / "links").links, su3.links)
    (tmp_path / "links").write_bytes(milc_file(su3.links, order, [0, *sites[1:]]))
    with pytest.raises(ValueError, match="list of sites is damaged"):
        lgmodel.load(tmp_path / "links")


@pytest.mark.parametrize("kind", ["nersc", "ildg", "milc"])
def test_damage_is_named(kind, su3, tmp_path):
    (path,) = su3.save(tmp_path / f"links.{kind}")
    data = path.read_bytes()
    for length in 30, 90, len(data) // 2, len(data) * 8 // 9, len(data) - 400:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            lgmodel.load(path)
    # The lowest bit of a number, which only a checksum can show.
    place = data.index(numbers(su3.links)[7, 0, 0].astype(">f4").tobytes()) + 3
    path.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
    with pytest.raises(ValueError, match="its checksum is"):
        lgmodel.load(path)


@pytest.mark.parametrize(
    ("group", "lattice", "kind", "cause"),
    [
        ("U3", (2, 2, 2, 2), "milc", "MILC holds SU3 alone"),
        ("U1", (3, 3), "ildg", "ILDG holds SU2 and SU3 alone"),
        ("SU3", (3, 3), "milc", "MILC holds no lattice of 2 dimensions"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(group, lattice, kind, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        draw(group, lattice).save(tmp_path / f"links.{kind}")
    assert not list(tmp_path.iterdir())


def test_a_file_of_another_group_is_refused(su3, tmp_path):
    with pytest.raises(ValueError, match="has the group SU3, not SU2"):
        lgmodel.load(*su3.save(tmp_path / "links.milc"), group="SU2")


@pytest.mark.parametrize("form", [layouts.to_direction_first, layouts.to_real_pairs])
def test_su3_arrays_in_other_layouts(form, su3, load_array):
    assert torch.equal(load_array(form(su3.links)).links, su3.links)


@pytest.mark.parametrize("lattice", [(5, 6), (4, 4), (3, 3, 3, 5)], ids=str)
@pytest.mark.parametrize("direction_first", [False, True])
def test_u1_as_angles_or_phases(lattice, direction_first, load_array):
    links = draw("U1", lattice, n=5).links
    phases = (layouts.to_direction_first(links) if direction_first else links)[..., 0, 0]
    for array in phases, phases.angle():
        assert_near(load_array(array, group="U1").links, links)


def test_angles_without_their_group_ask_for_it(load_array):
    with pytest.raises(ValueError, match="give --group U1"):
        load_array(torch.zeros(5, 2, 6, 6))


GROWTH = """
import re, sys, lgmodel
def kilobytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
lgmodel.load(sys.argv[1]).measure()
before = kilobytes("VmRSS")
open("/proc/self/clear_refs", "w").write("5")
lgmodel.load(sys.argv[2]).measure("W1x1 polyakov")
print(1024 * (kilobytes("VmHWM") - before))
"""


@pytest.mark.cpu
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
@pytest.mark.parametrize("kind", ["nersc", "ildg", "milc"])
@quick(kind="nersc")
def test_a_large_file_takes_under_three_times_its_size(kind, su3, tmp_path):
    np.save(tmp_path / "large.npy", su3.links.repeat(1, 12, 8, 12, 6, 1, 1, 1))
    (small,), (large,) = (
        su3.save(tmp_path / f"a.{kind}"),
        lgmodel.load(tmp_path / "large.npy").save(tmp_path / f"b.{kind}"),
    )
    run = subprocess.run([sys.executable, "-c", GROWTH, small, large], capture_output=True, text=True, check=True)
    assert int(run.stdout) < 3 * large.stat().st_size
