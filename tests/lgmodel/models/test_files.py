"""Model files come back whole, or are refused with the cause."""

import json

import pytest
import safetensors.torch
import torch

import lgkernels as lg
import lgmodel
from lgmodel.models.model import fingerprint
from tests import FILES

# A stored run continues only with the weights that it began with.
FINGERPRINTS = {
    "su2-paper": "3267b9f9",
    "su2-small-3d": "5f876b2c",
    "su2-small-4d": "388dd1f6",
    "su2-small": "d8fb52b7",
    "su2-weighted": "db6481b9",
    "su3-small-4d": "a68afae4",
    "su3-small": "b82c7e15",
    "su3-weighted": "6c60937d",
    "u1-schwinger": "7d9dde5e",
    "u1-small": "fd445369",
    "u2-paper": "7604249a",
    "u2-small": "8a6550c8",
    "u3-small": "a1f96e3a",
}


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "a model of β.safetensors"
    lgmodel.load_model("u2-small").save(path)
    return path


def test_a_saved_model_comes_back(file):
    loaded, original = lgmodel.load_model(file), lgmodel.load_model("u2-small")
    assert (loaded.group, loaded.beta, loaded.hidden) == ("U2", 2, 4)
    torch.testing.assert_close(loaded.state_dict(), original.state_dict(), rtol=0, atol=0)
    assert [path.name for path in file.parent.iterdir()] == [file.name]


@pytest.mark.parametrize(("name", "start"), FINGERPRINTS.items())
def test_a_shipped_model_keeps_its_weights_and_says_how_it_was_trained(name, start):
    model = lgmodel.load_model(name)
    assert fingerprint(model).startswith(start)
    assert model._recipe.keys() >= vars(lgmodel.Recipe()).keys() - {"objective"}
    assert model.history[-1]["step"] == model._recipe["steps"]


def test_format_version_1_keeps_its_meaning():
    model = lgmodel.load_model(FILES / "model-v1.safetensors")
    links = lg.group_exp(torch.arange(36.0).sin().view(2, 3, 2, 3))
    assert (model.group, model.beta, model.hidden) == ("SU2", 1.5, 1)
    wanted = torch.tensor(json.loads((FILES / "model-v1-score.json").read_text()))
    torch.testing.assert_close(model(links, 0.3), wanted)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:100],
        lambda data: data[:-4],
        lambda data: data[:-4] + bytes([data[-4] ^ 1]) + data[-3:],
        lambda data: data.replace(rb"\"beta\": 2.0", rb"\"beta\": 3.0"),
        lambda data: safetensors.torch.save({"weight": torch.ones(2)}),
    ],
    ids=["empty", "cut header", "cut weights", "one bit", "changed setting", "another program's"],
)
def test_a_damaged_file_is_refused(file, damage):
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        lgmodel.load_model(file)


def test_a_later_format_asks_for_an_upgrade(file):
    file.write_bytes(file.read_bytes().replace(rb"\"format_version\": 1", rb"\"format_version\": 9"))
    with pytest.raises(ValueError, match=r"version 9.*upgrade"):
        lgmodel.load_model(file)


def test_a_missing_file_lists_the_shipped_models():
    with pytest.raises(FileNotFoundError, match="su2-paper"):
        lgmodel.load_model("u2-large")
