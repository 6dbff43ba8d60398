"""Tests of `knn_graph`, `Index.neighbors` and `NeighborsTransformer`, also inside scikit-learn, UMAP and scanpy."""

import pickle

import numpy as np
import pytest
from sklearn.cluster import DBSCAN, HDBSCAN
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


@pytest.mark.filterwarnings("ignore:.*copy:FutureWarning")
def test_hdbscan_finds_far_clusters_in_the_symmetric_graph():
    rows, classes = make_blobs(2400, 8, centers=12, center_box=(-50, 50), random_state=0)
    rows, classes = np.vstack([rows, np.repeat(rows[:1], 30, axis=0)]), np.r_[classes, [classes[0]] * 30]
    graph = NeighborsTransformer(n_neighbors=10, symmetric=True).fit_transform(rows)
    assert (graph != graph.T).nnz == 0
    left, right = graph.nonzero()
    assert np.allclose(graph[left, right], np.linalg.norm(rows[left] - rows[right], axis=1), atol=1e-4)
    assert 11 <= (classes[left] < classes[right]).sum() <= 24
    labels = HDBSCAN(min_cluster_size=50, min_samples=10, metric="precomputed").fit_predict(graph)
    assert adjusted_rand_score(classes, labels) > 0.99


def test_stored_rows_find_their_neighbours_and_not_themselves():
    index = rnnd.build([[0], [0], [3], [7]], keys=list("abcd"))
    keys, distances = index.neighbors(["b", "d"], k=2)
    assert keys.tolist() == [["a", "c"], ["c", "a"]] and distances.tolist() == [[0, 9], [16, 49]]
    assert index.neighbors("a", exact=True)[0].tolist() == list("bcd") and index.neighbors([])[0].shape == (0, 3)
    with pytest.raises(KeyError, match="e"):
        index.neighbors("e")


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

    fitted, new = BLOBS[:500], BLOBS[500:]
    model = umap.UMAP(precomputed_knn=rnnd.umap.precomputed_knn(fitted), n_epochs=100, random_state=0).fit(fitted)
    plane = np.vstack([model.embedding_, model.transform(new)])
    assert silhouette_score(plane, CLASSES) > 0.5
    index = pickle.loads(pickle.dumps(model.knn_search_index))
    assert index.query(fitted, 1)[0].ravel().tolist() == list(range(500))


def test_scanpy():
    import scanpy

    def graph(transformer):
        cells = scanpy.AnnData(BLOBS.astype("f4"))
        scanpy.pp.neighbors(cells, transformer=transformer, use_rep="X")
        return cells.obsp["distances"].toarray()

    ours, theirs = graph(NeighborsTransformer(n_neighbors=15)), graph(KNeighborsTransformer(n_neighbors=15))
    assert abs(ours - theirs).sum() < 0.01 * theirs.sum()
