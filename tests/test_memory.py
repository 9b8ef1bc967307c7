import pytest
import torch

from inrgrad import memory
from inrgrad.memory import Estimate, format_size, parse_size

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    "size", [1.5e9, 1_500_000_000, "1.5GB", " 1,5 gb ", "1500M", "1.5e9", "1500000 kB", ".0015TB"]
)
def test_spellings_of_one_size(size):
    assert parse_size(size) == 1_500_000_000


def test_binary_units():
    assert parse_size("512MiB") == parse_size("0.5 Gi") == 2**29


@pytest.mark.parametrize("size", ["", "GB", "-2GB", "2 gallons", "1,500 MB", 0, -1, float("nan")])
def test_bad_sizes(size):
    with pytest.raises(ValueError, match="memory_limit"):
        parse_size(size)


def test_sizes_are_shown_in_decimal_units():
    shown = [format_size(size) for size in (12, 2048, 345e6, 2.1e9)]
    assert shown == ["12 bytes", "2.05 kB", "345 MB", "2.10 GB"]


@pytest.mark.parametrize(
    ("part", "advice"),
    [
        ("projections", "fewer views"),
        ("model", "smaller model"),
        ("volume", "coarser grid"),
        ("chunks", "lower chunk_size"),
    ],
)
def test_a_refusal_names_the_largest_part(part, advice):
    sizes = dict.fromkeys(["runtime", "projections", "model", "volume", "chunks"], 1000)
    estimate = Estimate(**sizes | {part: 6000})
    estimate.require_within(10_000, CPU)
    with pytest.raises(MemoryError, match=f"about 10 kB .*{part} 6.00 kB.*{advice}"):
        estimate.require_within(9_999, CPU)


def test_a_container_limits_the_memory(monkeypatch, tmp_path):
    limits = [tmp_path / name for name in ("absent", "unlimited", "limited")]
    limits[1].write_text("max\n")
    limits[2].write_text("5000\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", limits)
    with pytest.raises(MemoryError, match=r"the memory of cpu is 5\.00 kB"):
        Estimate(0, 5001, 0, 0, 0).require_within(None, CPU)
