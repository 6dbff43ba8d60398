# Tells ann-benchmarks how to run rnnd. `args` lists the memory layouts to build the index in, and `query_args` lists
# the beam widths to search with.
float:
  any:
    - name: rnnd
      module: ann_benchmarks.algorithms.rnnd
      constructor: Rnnd
      docker_tag: ann-benchmarks-rnnd
      base_args: ["@metric"]
      disabled: false
      run_groups:
        rnnd:
          args: [[auto, lean]]
          query_args: [[10, 14, 20, 28, 40, 56, 80, 100, 120, 160, 224, 320, 448, 640, 1000, 2000]]
