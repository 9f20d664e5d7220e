"""Damaged input gives a sound result or one of our own errors. The targets are those of the fuzzer."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import bayesdyn as bd

FUZZ = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "fuzz.py"))
TOKENS = [
    *(bytes([b]) for b in b"\"'`,;\t\n\r ()[]{}*:+-/.09e\0\xff"),
    b"**",
    b"99999999999999999999",
    "\u0663".encode(),
]


def mutated(sample, rng):
    data = bytearray(sample)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        source = rng.integers(len(sample))
        pieces = [b"", TOKENS[rng.integers(len(TOKENS))], sample[source : source + 6], rng.bytes(1)]
        data[start : start + rng.integers(3)] = pieces[rng.integers(len(pieces))]
    return bytes(data)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "count"), [("formula", 300), ("text", 60), ("periods", 150), ("header", 16)]
)
def test_mutations(name, count):
    rng = np.random.default_rng(0)
    target = FUZZ["TARGETS"][name]
    samples = FUZZ["SAMPLES"][target]
    for number in range(count):
        target(mutated(samples[number % len(samples)], rng))


@pytest.mark.parametrize("term", ["1_", "1_000", "1e3"])
def test_a_term_that_looks_like_a_number_is_a_column(term):
    panel = bd.datasets.nlsy()
    with pytest.raises(bd.DataError, match="not a column"):
        panel.residualize(f"age + {term}")
    renamed = bd.Panel(panel.frame.rename(columns={"educ": term}))
    np.testing.assert_allclose(renamed.residualize(term).frame["y"], panel.residualize("educ").frame["y"])
