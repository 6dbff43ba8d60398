"""zvec as a peer in the race: its Vamana graph on 7-bit codes, with the settings of its own examples."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zvec
from zvec.executor import QueryContext

from .data import DataSet
from .peers import kept_path
from .sweeps import Search, in_process

FIELD = "vector"
# zvec refuses an insert of more than 1,024 documents.
BATCH = 1000
# The number of candidates that zvec measures again on the rows, as a multiple of k. With 0 it measures the whole beam,
# and with None it returns the order of the codes.
RERANKS = (None, 1.5, 3.0, 0.0)


def build(data: DataSet, folder: Path, threads: int) -> None:
    """Creates a collection in `folder`. Its rows for reranking are bytes if that loses nothing, and otherwise `f16`."""
    fits_bytes = np.array_equal(data.base, data.base.clip(0, 255).round())
    settings = zvec.VamanaIndexParam(
        zvec.MetricType.L2,
        max_degree=48,
        search_list_size=200,
        quantize_type=zvec.QuantizeType.UNIFORM_UINT7,
        flat_data_type=zvec.DataType.VECTOR_UINT8 if fits_bytes else zvec.DataType.VECTOR_FP16,
        use_contiguous_memory=True,
        use_flat_contiguous_memory=True,
    )
    column = zvec.VectorSchema(FIELD, zvec.DataType.VECTOR_FP32, data.base.shape[1], index_param=settings)
    collection = zvec.create_and_open(str(folder), zvec.CollectionSchema("rows", vectors=column))
    for batch in np.split(np.arange(len(data.base)), range(BATCH, len(data.base), BATCH)):
        collection.insert([zvec.Doc(id=str(row), vectors={FIELD: data.base[row]}) for row in batch])
    collection.optimize(zvec.OptimizeOption(concurrency=threads))
    collection.close()


def kept_collection(data: DataSet, threads: int) -> Any:
    """Opens the collection of `data` for searching. It is built only if no earlier run has left it."""
    path = kept_path(data, "zvec")
    if not path.exists():
        unfinished = path.with_suffix(".part")
        shutil.rmtree(unfinished, ignore_errors=True)
        build(data, unfinished, threads)
        unfinished.rename(path)
    return zvec.open(str(path), zvec.CollectionOption(read_only=True))


def search(data: DataSet, collection: Any, rerank: float | None) -> Search:
    """Times searches with one of the `RERANKS`.

    zvec has no call for a batch, and its public call spends longer in Python than in the search. So the native query
    objects are made beforehand, through private calls, and only the native search is timed. The ids that it returns are
    the rows' positions.
    """
    native, context = collection._obj, QueryContext(topk=data.k)
    queries = [
        collection._querier._build_search_query(context, zvec.Query(FIELD, vector=q), native) for q in data.query
    ]
    timed = in_process(data, lambda _: np.array([native.QueryInternalIds(query) for query in queries]))

    def at_beam(beam: int) -> Any:
        settings = zvec.VamanaQueryParam(beam, is_using_refiner=rerank is not None, scale_factor=rerank or 0)
        for query in queries:
            query.query_params = settings
        return timed([beam])[0]

    return lambda beams: [at_beam(beam) for beam in beams]
