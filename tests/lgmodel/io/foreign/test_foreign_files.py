"""Files that other lattice codes wrote. They are not part of this project, so these tests skip without them."""

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.backends.reference.maps import renormalized
from lgkernels.groups import GROUPS
from lgmodel.io.foreign import binary, ildg
from lgmodel.io.foreign.span import Span
from tests import GAUGE_FILES

pytestmark = pytest.mark.skipif(not GAUGE_FILES.is_dir(), reason="LGMODEL_GAUGE_FILES names no folder of gauge files")

GLU = (4, 4, 6, 8), 0.622418225460, [0.616541, 0.622266, 0.619009, 0.630753, 0.614063, 0.631876], -0.829351 + 0.444829j
TRUE_VALUES = {
    "gaugefields_4444nc2.ildg": (
        (4, 4, 4, 4),
        0.668474886836,
        [0.675677, 0.659278, 0.663621, 0.670927, 0.672521, 0.668825],
        -0.158040 + 0.264081j,
    ),
    "latticeqcd_hb_su2.ildg": (
        (4, 4, 4, 4),
        0.477641263313,
        [0.473142, 0.491270, 0.441791, 0.482636, 0.503345, 0.473664],
        -0.547029 + 0.072664j,
    ),
    "bonati_2d_6x8_b2.0.conf": ((6, 8), 0.483418623356, [0.483419], 0.008719 + 0.761733j),
    "bonati_4d_4x4x6x8_b2.3.conf": GLU,
    "glu_4x4x6x8.ILDG": GLU,
    "glu_4x4x6x8.NERSC_GAUGE": GLU,
    "glu_4x4x6x8.HIREP": (
        (8, 4, 4, 6),
        0.622418225460,
        [0.619009, 0.614063, 0.631876, 0.616541, 0.622266, 0.630753],
        0.308612 + 0.507508j,
    ),
}


MILC_4448 = (
    (4, 4, 4, 8),
    0.569055724369,
    [0.572315, 0.590136, 0.567244, 0.561297, 0.568553, 0.554788],
    0.016213 + 0.395286j,
)
MILC_4444 = [0.629802, 0.581503, 0.588105, 0.583370, 0.587289, 0.599032], 0.868659 - 0.124395j
TRUE_VALUES |= {
    "su3/milc_4x4x4x8_big.milc": MILC_4448,
    "su3/milc_4x4x4x8.scidac": MILC_4448,
    "su3/milc_4x4x4x4_little.milc": ((4, 4, 4, 4), 0.594850158947, *MILC_4444),
    "su3/milc_4x4x4x4.ildg": ((4, 4, 4, 4), 0.594850158947, *MILC_4444),
    "su3/milc_4x4x4x4.nersc": ((4, 4, 4, 4), 0.594850157931, *MILC_4444),
    "su3/szin_6x6x6x6.nersc": (
        (6, 6, 6, 6),
        0.501745775251,
        [0.506899, 0.506197, 0.488621, 0.501819, 0.503204, 0.503734],
        0.851011 + 0.453578j,
    ),
    "su3/chroma_4x4x4x8.lime": (
        (4, 4, 4, 8),
        0.994804132267,
        [0.994704, 0.994927, 0.994693, 0.994765, 0.994854, 0.994882],
        0.139438 + 0.114689j,
    ),
}


@pytest.mark.parametrize("name", TRUE_VALUES)
def test_a_file_gives_its_true_values(name):
    lattice, plaquette, by_plane, first_entry = TRUE_VALUES[name]
    ensemble = lgmodel.load(GAUGE_FILES / name, lattice=lattice if name.endswith("ildg") else None)
    # The true values number the directions as the file does, and these two formats have time first.
    links = ensemble.links.movedim(-4, 1).roll(1, -3) if name.endswith(("conf", "HIREP")) else ensemble.links
    assert (ensemble.group, links.shape[1:-3], len(ensemble)) == ("SU3" if "su3" in name else "SU2", lattice, 1)
    # Links in single precision are measured in that, and a third row that is rebuilt is rounded to it.
    is_double = ensemble.links.dtype == torch.complex128
    assert ensemble.measure()["W1x1"].value == pytest.approx(plaquette, abs=1e-11 if is_double else 1e-8)
    assert name.endswith("nersc") or binary.plaquette(ensemble.links[0]) == pytest.approx(plaquette, abs=1e-11)
    traces = lg.plaquettes(links).diagonal(dim1=-2, dim2=-1).real.mean(-1)
    assert traces.flatten(0, -2).mean(0).tolist() == pytest.approx(by_plane, abs=1e-6)
    assert links.flatten()[0].item() == pytest.approx(first_entry, abs=1e-6)


def test_a_file_without_its_lattice_asks_for_it():
    with pytest.raises(ValueError, match="--lattice"):
        lgmodel.load(GAUGE_FILES / "gaugefields_4444nc2.ildg")


def assert_same_records(ours, theirs):
    with ours.open("rb") as first, theirs.open("rb") as second:
        records = [ildg._records(Span(file)) for file in (first, second)]
        for name in "ildg-binary-data", "scidac-checksum":
            assert (
                len({bytes(each[name]).removesuffix(b"\0") if "sum" in name else bytes(each[name]) for each in records})
                == 1
            )


@pytest.mark.parametrize("source", ["glu_4x4x6x8.NERSC_GAUGE", "glu_4x4x6x8.ILDG"])
def test_we_write_the_bytes_that_glu_writes(source, tmp_path):
    ensemble = lgmodel.load(GAUGE_FILES / source)
    header, body = ensemble.save(tmp_path / "links.nersc")[0].read_bytes().split(b"END_HEADER\n")
    their_header, their_body = (GAUGE_FILES / "glu_4x4x6x8.NERSC_GAUGE").read_bytes().split(b"END_HEADER\n")
    assert body == their_body
    assert next(line for line in their_header.splitlines() if line.startswith(b"CHECKSUM")) in header.splitlines()
    assert_same_records(ensemble.save(tmp_path / "links.ildg")[0], GAUGE_FILES / "glu_4x4x6x8.ILDG")
    assert torch.equal(lgmodel.load(tmp_path / "links.ildg").links, ensemble.links)


def test_we_write_the_bytes_that_milc_writes(tmp_path):
    theirs = GAUGE_FILES / "su3" / "milc_4x4x4x8_big.milc"
    ours = lgmodel.load(GAUGE_FILES / "su3" / "milc_4x4x4x8.scidac").save(tmp_path / "links.milc")[0].read_bytes()
    assert (ours[:20], ours[84:]) == (theirs.read_bytes()[:20], theirs.read_bytes()[84:])

    ensemble = lgmodel.load(GAUGE_FILES / "su3" / "milc_4x4x4x4_little.milc")
    assert_same_records(ensemble.save(tmp_path / "links.ildg")[0], GAUGE_FILES / "su3" / "milc_4x4x4x4.ildg")

    theirs = GAUGE_FILES / "su3" / "milc_4x4x4x4.nersc"
    ours = lgmodel.load(theirs).save(tmp_path / "links.nersc")[0]
    assert len({path.read_bytes().split(b"END_HEADER\n")[1] for path in (ours, theirs)}) == 1


def test_the_flow_agrees_with_milc():
    """MILC's `wilson_flow` test prints these t, E, Q and plaquettes. It first makes the rows orthonormal."""
    stored = lgmodel.load(GAUGE_FILES / "su3" / "milc_4x4x4x8_big.milc").links
    links = renormalized(stored.to(torch.complex128), GROUPS["SU3"])
    for t, *wanted in [
        (0, 2.088800931, 0.095542871, 0.569055720),
        (0.0625, 1.785468468, 0.055744076, 0.735617744),
        (0.25, 0.776927065, 0.012564602, 0.941007268),
        (0.5, 0.278242661, 0.005695719, 0.986590958),
        (1, 0.082409242, 0.000479989, 0.997078313),
    ]:
        u = lg.gradient_flow(links, t, "SU3", step=0.0625)
        found = lg.energy_density(u, "SU3"), lg.clover_charge(u, "SU3"), lg.trace(lg.plaquettes(u)).real.mean() / 3
        assert [each.item() for each in found] == pytest.approx(wanted, abs=2e-9)
