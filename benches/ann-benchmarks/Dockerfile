FROM ann-benchmarks
COPY ann_benchmarks/algorithms/rnnd/*.whl /tmp/
RUN pip install /tmp/rnnd-*.whl
