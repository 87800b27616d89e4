"""Models and checkpoints hold any tensors that a network may have."""

import torch

from lgmodel.support import tensor_file


def test_every_kind_of_tensor_comes_back_and_does_not_follow_its_file(tmp_path):
    kinds = torch.bool, torch.uint8, torch.int16, torch.bfloat16, torch.float32, torch.complex64, torch.float64
    tensors = {str(kind): torch.arange(15).view(3, 5).to(kind) for kind in kinds}
    tensors |= {"β": torch.tensor(7), "empty": torch.ones(2, 0), "tied": tensors["torch.float32"]}
    tensors |= {"transposed": tensors["torch.float64"].T, "conjugated": (1j * tensors["torch.complex64"]).conj()}
    tensor_file.write(path := tmp_path / "file", {"note": "ε"}, tensors)
    settings, found = tensor_file.read(path, "model")
    path.write_bytes(bytes(path.stat().st_size))
    assert settings == {"note": "ε"}
    torch.testing.assert_close(found, tensors, rtol=0, atol=0)
