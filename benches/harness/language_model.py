"""Makes two data sets for inner-product search, in which the queries are distributed unlike the indexed rows.

Both come from running the language model distilgpt2 on WordNet's glosses, which are dictionary definitions.

next-token   50,257 x 768   the rows are the token embeddings, and the queries are final hidden states
attention    60,000 x 64    the rows are one attention head's keys, and the queries are that head's queries
"""

from functools import cache
from pathlib import Path

import numpy as np

from .recipes import unpack

MODEL, BLOCKS, HEAD_WIDTH = "distilbert/distilgpt2", 6, 64
# The model reads WINDOWS windows of WINDOW tokens each. HEAD is the number of the attention head, in the last block,
# whose keys and queries are used.
WINDOW, WINDOWS, HEAD = 256, 260, 3
QUERIES, SAMPLES, KEYS = 1000, 5000, 60_000


class Model:
    """GPT-2's forward pass in NumPy. It is too short to need a deep-learning framework."""

    def __init__(self, tensors: dict[str, np.ndarray]) -> None:
        self.tensors = {name.removeprefix("transformer."): tensor for name, tensor in tensors.items()}

    def dense(self, name: str, rows: np.ndarray) -> np.ndarray:
        return rows @ self.tensors[name + ".weight"] + self.tensors[name + ".bias"]

    def standardized(self, name: str, rows: np.ndarray) -> np.ndarray:
        centered = rows - rows.mean(axis=-1, keepdims=True)
        spread = np.sqrt(np.mean(centered**2, axis=-1, keepdims=True) + 1e-5)
        return centered / spread * self.tensors[name + ".weight"] + self.tensors[name + ".bias"]

    def read(self, tokens: np.ndarray) -> list[np.ndarray]:
        """Returns three matrices with a row for each token: the final hidden states, and `HEAD`'s queries and keys."""
        state = self.tensors["wte.weight"][tokens] + self.tensors["wpe.weight"][: len(tokens)]
        for block in range(BLOCKS):
            mixed = self.dense(f"h.{block}.attn.c_attn", self.standardized(f"h.{block}.ln_1", state))
            query, key, value = (
                part.reshape(len(tokens), -1, HEAD_WIDTH).swapaxes(0, 1) for part in np.hsplit(mixed, 3)
            )
            logits = np.where(np.tri(len(tokens), dtype=bool), query @ key.swapaxes(1, 2) / HEAD_WIDTH**0.5, -np.inf)
            weights = np.exp(logits - logits.max(axis=-1, keepdims=True))
            attended = (weights / weights.sum(axis=-1, keepdims=True)) @ value
            state = state + self.dense(f"h.{block}.attn.c_proj", np.hstack(list(attended)))
            inner = self.dense(f"h.{block}.mlp.c_fc", self.standardized(f"h.{block}.ln_2", state))
            gate = 0.5 + 0.5 * np.tanh((2 / np.pi) ** 0.5 * inner * (1 + 0.044715 * inner**2))
            state = state + self.dense(f"h.{block}.mlp.c_proj", inner * gate)
        return [self.standardized("ln_f", state), query[HEAD], key[HEAD]]


@cache
def sets(sources: Path) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Returns each data set's rows, its test queries, and further sample queries that a build may be fitted to.

    `sources` is the folder in which WordNet is unpacked.
    """
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    model = Model(load_file(hf_hub_download(MODEL, "model.safetensors")))
    nouns = (unpack(sources, "wordnet-base") / "usr/share/wordnet/data.noun").read_text().splitlines()
    glosses = [line.partition("|")[2].strip() for line in nouns[::8] if "|" in line]
    tokens = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).encode(". ".join(glosses)).ids
    windows = map(model.read, np.reshape(tokens[: WINDOWS * WINDOW], (WINDOWS, WINDOW)))
    shuffled = np.random.default_rng(0).permutation(WINDOWS * WINDOW)
    states, queries, keys = (np.vstack(parts)[shuffled] for parts in zip(*windows, strict=True))
    pairs = {
        "next-token": (model.tensors["wte.weight"], states),
        "attention": (keys[QUERIES + SAMPLES :][:KEYS], queries),
    }
    return {name: (rows, asked[:QUERIES], asked[QUERIES:][:SAMPLES]) for name, (rows, asked) in pairs.items()}
