"""Files that other lattice codes wrote. They are not part of this project, so these tests skip without them."""

import os
from pathlib import Path

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.io import ildg

FILES = Path(os.environ.get("LGMODEL_GAUGE_FILES", Path(__file__).parents[4] / "shared" / "gauge-files"))
pytestmark = pytest.mark.skipif(not FILES.is_dir(), reason="LGMODEL_GAUGE_FILES names no folder of gauge files")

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


@pytest.mark.parametrize("name", TRUE_VALUES)
def test_a_file_gives_its_true_values(name):
    lattice, plaquette, by_plane, first_entry = TRUE_VALUES[name]
    ensemble = lgmodel.load(FILES / name, lattice=lattice if name.endswith("ildg") else None)
    assert (ensemble.group, ensemble.lattice, len(ensemble)) == ("SU2", lattice, 1)
    assert ensemble.measure()["W1x1"].value == pytest.approx(plaquette, abs=1e-11)
    traces = lg.plaquettes(ensemble.links).diagonal(dim1=-2, dim2=-1).real.mean(-1)
    assert traces.flatten(0, -2).mean(0).tolist() == pytest.approx(by_plane, abs=1e-6)
    assert ensemble.links.flatten()[0].item() == pytest.approx(first_entry, abs=1e-6)


def test_a_file_without_its_lattice_asks_for_it():
    with pytest.raises(ValueError, match="--lattice"):
        lgmodel.load(FILES / "gaugefields_4444nc2.ildg")


@pytest.mark.parametrize("source", ["glu_4x4x6x8.NERSC_GAUGE", "glu_4x4x6x8.ILDG"])
def test_we_write_the_bytes_that_glu_writes(source, tmp_path):
    ensemble = lgmodel.load(FILES / source)
    header, body = ensemble.save(tmp_path / "links.nersc")[0].read_bytes().split(b"END_HEADER\n")
    their_header, their_body = (FILES / "glu_4x4x6x8.NERSC_GAUGE").read_bytes().split(b"END_HEADER\n")
    assert body == their_body
    assert next(line for line in their_header.splitlines() if line.startswith(b"CHECKSUM")) in header.splitlines()
    ours = ildg._records(ensemble.save(tmp_path / "links.ildg")[0].read_bytes())
    theirs = ildg._records((FILES / "glu_4x4x6x8.ILDG").read_bytes())
    assert all(ours[record] == theirs[record] for record in ("ildg-binary-data", "scidac-checksum"))
    assert torch.equal(lgmodel.load(tmp_path / "links.ildg").links, ensemble.links)
