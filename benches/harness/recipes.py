"""Makes the benchmarks' data sets of real vectors from the contents of Debian packages.

Each function in `RECIPES` takes a folder for downloads, and returns the rows to index and the queries.

    fashion      60,000 x 784      Fashion-MNIST (Zalando Research, MIT), as in ann-benchmarks
    gloss        115,000 x 384     all-MiniLM-L6-v2 embeddings of WordNet's definitions, of unit length
    photo-gist   200,000 x 960     GIST-style Gabor energies of photo crops; stands in for GIST1M
    photo-sift   1,000,000 x 128   SIFT descriptors of photographs; stands in for SIFT1M

The two photo sets are not the published GIST1M and SIFT1M, and their results are never reported under those names.
"""

import gzip
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

PHOTO_PACKAGES = [
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
    "mate-backgrounds",
    "plasma-workspace-wallpapers",
    "ukui-wallpapers",
]


def unpack(cache: Path, package: str) -> Path:
    """Returns the folder under `cache` that holds a Debian package's files. The first call downloads and unpacks the
    package, without installing it."""
    root = cache / package
    if not root.exists():
        cache.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "-qq", "download", package], cwd=cache, check=True)
        deb = next(cache.glob(f"{package}_*.deb"))
        subprocess.run(["dpkg", "-x", deb, root], check=True)
        deb.unlink()
    return root


def photos(cache: Path) -> Iterator[np.ndarray]:
    """Yields the pictures in `PHOTO_PACKAGES` as BGR arrays, at most 3,000 pixels wide.

    Portrait pictures are left out, and so is any picture whose thumbnail nearly equals that of an earlier one.
    """
    import cv2

    thumbnails: list[np.ndarray] = []
    for package in PHOTO_PACKAGES:
        for path in sorted(unpack(cache, package).rglob("*.jpg")):
            if path.is_symlink() or path.stem == "screenshot" or "images_dark" in path.parts:
                continue
            image = cv2.imread(str(path))
            if image is None or image.shape[0] > image.shape[1]:  # portrait crops repeat a landscape picture
                continue
            thumbnail = cv2.resize(image, (16, 16), interpolation=cv2.INTER_AREA).astype(float)
            if any(np.abs(thumbnail - seen).mean() < 3 for seen in thumbnails):
                continue
            thumbnails.append(thumbnail)
            scale = min(1.0, 3000 / image.shape[1])
            yield cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)


def split(rows: np.ndarray, n_base: int, n_query: int) -> tuple[np.ndarray, np.ndarray]:
    """Shuffles `rows` with a fixed seed, and returns `n_base` of them to index and `n_query` others as queries."""
    if len(rows) < n_base + n_query:
        raise ValueError(f"only {len(rows)} vectors, {n_base + n_query} needed")
    order = np.random.default_rng(0).permutation(len(rows))
    return rows[order[:n_base]], rows[order[n_base : n_base + n_query]]


def fashion(cache: Path) -> tuple[np.ndarray, np.ndarray]:
    root = unpack(cache, "dataset-fashion-mnist") / "usr/share/datasets/fashion-mnist"

    def images(name: str) -> np.ndarray:
        raw = gzip.decompress((root / f"{name}-images-idx3-ubyte.gz").read_bytes())
        return np.frombuffer(raw, np.uint8, offset=16).reshape(-1, 784)

    return images("train"), images("t10k")


def photo_sift(cache: Path) -> tuple[np.ndarray, np.ndarray]:
    import cv2

    sift = cv2.SIFT.create(nfeatures=80_000, contrastThreshold=0.008)
    found = []
    for image in photos(cache):
        _, descriptors = sift.detectAndCompute(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY), None)
        if descriptors is not None:
            found.append(descriptors.astype(np.uint8))
    return split(np.concatenate(found), 1_000_000, 10_000)


def gabor_bank(size: int) -> np.ndarray:
    """Returns twenty Gabor filters in the frequency domain, with 8, 8 and 4 orientations at the three scales."""
    fy, fx = np.meshgrid(np.fft.fftfreq(size), np.fft.fftfreq(size), indexing="ij")
    radius, angle = np.hypot(fx, fy), np.arctan2(fy, fx)
    bank = []
    for scale, orientations in enumerate((8, 8, 4)):
        for step in range(orientations):
            turn = np.angle(np.exp(1j * (angle - np.pi * step / orientations)))
            radial = 3.5 * (radius / (0.3 / 1.85**scale) - 1) ** 2
            bank.append(np.exp(-radial - np.pi * orientations**2 / 32 * turn**2))
    return np.array(bank, np.float32)


def photo_gist(cache: Path) -> tuple[np.ndarray, np.ndarray]:
    import cv2
    from scipy import fft

    rng, bank, found = np.random.default_rng(0), gabor_bank(32), []
    pool = np.kron(np.eye(4), np.full((8, 1), 1 / 8)).astype(np.float32)
    for image in photos(cache):
        crops = []
        for side in rng.integers(32, 256, 8000):
            y, x = (rng.integers(0, extent - side) for extent in image.shape[:2])
            crop = cv2.resize(image[y : y + side, x : x + side], (32, 32), interpolation=cv2.INTER_AREA)
            if crop.std(axis=(0, 1)).mean() > 6:  # flat sky would give near-zero vectors
                crops.append(crop)
        for start in range(0, len(crops), 32):
            batch = np.log1p(np.array(crops[start : start + 32], np.float32)).transpose(0, 3, 1, 2)
            batch -= batch.mean(axis=(2, 3), keepdims=True)
            batch /= 0.2 + batch.std(axis=(1, 2, 3), keepdims=True)
            energy = np.abs(fft.ifft2(fft.fft2(batch)[:, :, None] * bank, workers=-1))
            found.append((pool.T @ energy @ pool).reshape(len(batch), 960))
    return split(np.concatenate(found), 200_000, 1_000)


def embed(texts: list[str]) -> np.ndarray:
    """Returns the unit-length all-MiniLM-L6-v2 embeddings of `texts`, in order of token count, not of input."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    model = "Xenova/all-MiniLM-L6-v2"
    tokenizer = Tokenizer.from_file(hf_hub_download(model, "tokenizer.json"))
    network = onnxruntime.InferenceSession(hf_hub_download(model, "onnx/model.onnx"))
    by_length: dict[int, list[list[int]]] = {}
    for encoded in tokenizer.encode_batch(texts):
        tokens = list(encoded.ids)[: sum(encoded.attention_mask)]
        by_length.setdefault(len(tokens), []).append(tokens)
    found = []
    for _, group in sorted(by_length.items()):
        for start in range(0, len(group), 64):
            ids = np.array(group[start : start + 64], np.int64)
            feed = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            found.append(network.run(None, feed)[0].mean(axis=1))
    rows = np.concatenate(found)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def glosses(cache: Path) -> list[str]:
    """Returns WordNet's glosses. A gloss is a definition, followed by any examples of its use."""
    root = unpack(cache, "wordnet-base") / "usr/share/wordnet"
    lines = (line for path in sorted(root.glob("data.*")) for line in path.read_text().splitlines())
    return [line.split("|")[1] for line in lines if "|" in line]


def gloss(cache: Path) -> tuple[np.ndarray, np.ndarray]:
    texts = sorted({text.split('; "')[0].strip() for text in glosses(cache)})
    return split(embed(texts), 115_000, 1_000)


RECIPES = {"fashion": fashion, "gloss": gloss, "photo-gist": photo_gist, "photo-sift": photo_sift}
