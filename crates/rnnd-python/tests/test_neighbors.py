"""The k-NN graph and the transformer, in the real scikit-learn, UMAP and scanpy."""

import numpy as np
import pytest
from sklearn.cluster import DBSCAN
from sklearn.datasets import make_blobs
from sklearn.manifold import TSNE
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import rnnd
from rnnd.sklearn import NeighborsTransformer

BLOBS, CLASSES = make_blobs(600, 20, centers=4, random_state=0)


@parametrize_with_checks([NeighborsTransformer()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize(("metric", "offset"), [("minkowski", 1e7), ("sqeuclidean", 0), ("cosine", 0)])
def test_the_graph_is_scikit_learns(mode, metric, offset):
    rows, options = BLOBS + offset, {"mode": mode, "metric": metric, "n_neighbors": 7}
    ours, theirs = NeighborsTransformer(**options).fit(rows[50:]), KNeighborsTransformer(**options).fit(BLOBS[50:])
    for graph, truth in (
        (ours.transform(rows), theirs.transform(BLOBS)),
        (ours.kneighbors_graph(mode=mode), theirs.kneighbors_graph(mode=mode)),
    ):
        assert (type(graph), graph.shape, graph.nnz) == (type(truth), truth.shape, truth.nnz)
        assert (graph.indices == truth.indices).mean() > 0.99 and np.isclose(
            graph.data, truth.data, atol=1e-4
        ).mean() > 0.99


def test_pipelines():
    clusters = make_pipeline(NeighborsTransformer(n_neighbors=30), DBSCAN(eps=7, metric="precomputed"))
    assert adjusted_rand_score(CLASSES, clusters.fit_predict(BLOBS)) > 0.99
    tsne = TSNE(metric="precomputed", init="random", perplexity=10, max_iter=400, random_state=0)
    assert (
        silhouette_score(make_pipeline(NeighborsTransformer(n_neighbors=31), tsne).fit_transform(BLOBS), CLASSES) > 0.5
    )


def test_each_row_is_first_in_its_own_list_even_among_copies(sheet, recall):
    rows = np.vstack([sheet(3000), np.ones((40, 32), "f4")])
    indices, distances = rnnd.knn_graph(rows, k=15)
    assert np.array_equal(indices[:, 0], np.arange(3040)) and recall(indices[:300], rows, rows[:300]) > 0.95
    assert np.allclose(distances, np.linalg.norm(rows[:, None] - rows[indices], axis=2), atol=1e-4)
    assert rnnd.knn_graph(rows[:1], k=1)[0].tolist() == [[0]]
    with pytest.raises(ValueError, match="from 1 to the 3 rows"):
        rnnd.knn_graph(rows[:3])


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::ImportWarning")
def test_umap():
    import umap

    plane = umap.UMAP(precomputed_knn=rnnd.knn_graph(BLOBS), n_epochs=100, random_state=0).fit_transform(BLOBS)
    assert silhouette_score(plane, CLASSES) > 0.5


def test_scanpy():
    import scanpy

    def graph(transformer):
        cells = scanpy.AnnData(BLOBS.astype("f4"))
        scanpy.pp.neighbors(cells, transformer=transformer, use_rep="X")
        return cells.obsp["distances"].toarray()

    ours, theirs = graph(NeighborsTransformer(n_neighbors=15)), graph(KNeighborsTransformer(n_neighbors=15))
    assert abs(ours - theirs).sum() < 0.01 * theirs.sum()
