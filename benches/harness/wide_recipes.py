"""Makes the benchmarks' data sets of real vectors that have as many dimensions as common text embeddings.

Each function in `RECIPES` takes a folder for downloads, and returns the rows to index and the queries. All the vectors
have unit length.

sentences     60,000 x 768     all-mpnet-base-v2 embeddings of WordNet's shortest glosses (definitions)
activations   60,000 x 1,536   half of the activations in that model's last feed-forward layer, for the same texts;
                               stands in for a model whose embeddings have 1,536 dimensions
tokens        118,000 x 768    multilingual BERT's token embeddings, whose variance is spread evenly over directions
"""

import functools
from collections import defaultdict
from pathlib import Path

import numpy as np

from .recipes import glosses, split

MODEL, LAYERS, HEAD_WIDTH = "sentence-transformers/all-mpnet-base-v2", 12, 64
ROWS, QUERIES, ACTIVATIONS = 60_000, 1_000, 1536
# The most texts that the model reads at a time.
BATCH = 128


class Mpnet:
    """MPNet's forward pass in NumPy. The texts of a batch must have equally many tokens, so that no mask is needed."""

    def __init__(self, tensors: dict[str, np.ndarray]) -> None:
        self.tensors = tensors

    def dense(self, name: str, rows: np.ndarray) -> np.ndarray:
        return rows @ self.tensors[name + ".weight"].T + self.tensors[name + ".bias"]

    def standardized(self, name: str, rows: np.ndarray) -> np.ndarray:
        scaled = (rows - rows.mean(axis=1, keepdims=True)) / np.sqrt(rows.var(axis=1, keepdims=True) + 1e-5)
        return scaled * self.tensors[name + ".LayerNorm.weight"] + self.tensors[name + ".LayerNorm.bias"]

    def position_bias(self, length: int) -> np.ndarray:
        """Returns the bias that is added to attention scores, indexed by head, attending token and attended token.

        The bias is looked up by the gap between the two tokens. Each direction has 16 buckets of gaps: one for each gap
        below 8, and then two for each doubling of the gap.
        """
        reader, read = np.indices((length, length))
        gap = abs(read - reader)
        bucket = np.where(gap < 8, gap, 2 + 2 * np.log2(gap.clip(1))).astype(int).clip(max=15)
        return np.moveaxis(self.tensors["encoder.relative_attention_bias.weight"][bucket + 16 * (read > reader)], 2, 0)

    def read(self, tokens: np.ndarray) -> np.ndarray:
        """Returns a row for each text: its final hidden state, followed by the first `ACTIVATIONS` activations of the
        last feed-forward layer. Both are averaged over the text's tokens."""
        from scipy.special import ndtr, softmax

        texts, length = tokens.shape
        # MPNet numbers positions from 2, because position 1 is reserved for padding.
        positions = self.tensors["embeddings.position_embeddings.weight"][2:][:length]
        state = (self.tensors["embeddings.word_embeddings.weight"][tokens] + positions).reshape(tokens.size, -1)
        state, bias = self.standardized("embeddings", state), self.position_bias(length)
        for layer in range(LAYERS):
            name = f"encoder.layer.{layer}"
            query, key, value = (
                self.dense(f"{name}.attention.attn.{part}", state).reshape(texts, length, -1, HEAD_WIDTH).swapaxes(1, 2)
                for part in "qkv"
            )
            attended = softmax(query @ key.swapaxes(2, 3) / HEAD_WIDTH**0.5 + bias, axis=-1) @ value
            state += self.dense(f"{name}.attention.attn.o", attended.swapaxes(1, 2).reshape(state.shape))
            state = self.standardized(f"{name}.attention", state)
            inner = self.dense(f"{name}.intermediate.dense", state)
            inner *= ndtr(inner)
            state = self.standardized(f"{name}.output", state + self.dense(f"{name}.output.dense", inner))
        return np.asarray(np.hstack([state, inner[:, :ACTIVATIONS]]).reshape(texts, length, -1).mean(axis=1))


def read_texts(texts: list[str]) -> np.ndarray:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    model = Mpnet(load_file(hf_hub_download(MODEL, "model.safetensors")))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    encoded, by_length = tokenizer.encode_batch(texts), defaultdict(list)
    for at, text in enumerate(encoded):
        by_length[len(text.ids)].append(at)
    batches = [places[start:][:BATCH] for places in by_length.values() for start in range(0, len(places), BATCH)]
    rows = np.vstack([model.read(np.array([encoded[at].ids for at in batch])) for batch in batches])
    return np.asarray(rows[np.argsort(np.concatenate(batches))])


@functools.cache
def read_shortest_glosses(cache: Path) -> np.ndarray:
    texts = sorted({text.split(";")[0].strip() for text in glosses(cache)})
    return read_texts(sorted(texts, key=len)[: ROWS + QUERIES])


def unit_split(rows: np.ndarray, n_base: int) -> tuple[np.ndarray, np.ndarray]:
    return split(rows / np.linalg.norm(rows, axis=1, keepdims=True), n_base, QUERIES)


def sentences(cache: Path) -> tuple[np.ndarray, np.ndarray]:
    return unit_split(read_shortest_glosses(cache)[:, :-ACTIVATIONS], ROWS)


def activations(cache: Path) -> tuple[np.ndarray, np.ndarray]:
    return unit_split(read_shortest_glosses(cache)[:, -ACTIVATIONS:], ROWS)


def tokens(cache: Path) -> tuple[np.ndarray, np.ndarray]:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    # The first entries of the vocabulary are special and unused tokens, and are left out.
    reserved = 106
    tensors = load_file(hf_hub_download("google-bert/bert-base-multilingual-cased", "model.safetensors"))
    return unit_split(tensors["bert.embeddings.word_embeddings.weight"][reserved:], 118_000)


RECIPES = {"sentences": sentences, "activations": activations, "tokens": tokens}
