import pickle

import pytest
import torch
from safetensors.torch import load_file, save_file

from inrgrad.io.output.tensor_file import TensorFile

TENSORS = {
    "a.weight": torch.arange(12.0).reshape(3, 4).T,
    "a.count": torch.tensor(7),
    "empty": torch.zeros(0),
    "half": torch.ones(3, dtype=torch.bfloat16),
}


@pytest.fixture
def path(tmp_path):
    with (tmp_path / "m.safetensors").open("wb") as file:
        TensorFile("model", {"size": [3, 4]}, TENSORS).write(file)
    return tmp_path / "m.safetensors"


def test_this_reader_and_the_librarys_get_the_tensors_back(path):
    stored = TensorFile.read(path, "checkpoint", "model")
    assert (stored.kind, stored.content) == ("model", {"size": [3, 4]})
    assert set(stored.under("a.")) == {"weight", "count"}
    torch.testing.assert_close(stored.tensors, TENSORS, rtol=0, atol=0)
    torch.testing.assert_close(load_file(path), TENSORS, rtol=0, atol=0)


def test_what_was_read_outlives_the_files_name_and_reaches_other_processes(path):
    stored = TensorFile.read(path, "model")
    path.unlink()
    path.write_bytes(b"a later one")
    for each in stored, pickle.loads(pickle.dumps(stored)):
        torch.testing.assert_close(each.tensors, TENSORS, rtol=0, atol=0)


@pytest.mark.parametrize("keep", [0, 5, 40, -1])
def test_a_truncated_file_is_refused(path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match=r"m\.safetensors is truncated"):
        TensorFile.read(path, "model")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"\x00\x00\x30\x41", b"\x00\x00\x31\x41", "checksum"),  # the value 11.0
        (b"[3, 4]", b"[3, 5]", "checksum"),
        (b'"F32"', b'"I32"', "checksum"),
        (b"[4,3]", b"[3,4]", "checksum"),
        (b'"version":"3"', b'"version":"2"', "checksum"),
        (b'"version":"3"', b'"version":"4"', "version 4 model .* upgrade inrgrad"),
    ],
)
def test_a_changed_or_newer_file_is_refused(path, old, new, message):
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=message):
        TensorFile.read(path, "model")


def test_other_files_are_refused(path):
    with pytest.raises(ValueError, match="is an inrgrad model, not an inrgrad checkpoint"):
        TensorFile.read(path, "checkpoint")
    save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="another program wrote"):
        TensorFile.read(path, "model")
    torch.save({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="not an inrgrad model"):
        TensorFile.read(path, "model")
    with pytest.raises(FileNotFoundError, match="there is no file"):
        TensorFile.read(path.parent, "model")
