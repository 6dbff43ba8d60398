# The image in which ann-benchmarks runs rnnd. It installs a wheel that must first be put in this folder.
FROM ann-benchmarks
COPY ann_benchmarks/algorithms/rnnd/*.whl /tmp/
RUN pip install /tmp/rnnd-*.whl
