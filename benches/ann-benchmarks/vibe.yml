# Tells VIBE how to run rnnd, once this file is renamed to config.yml. The second entry also gives the build sample
# queries, for the out-of-distribution data sets.
float:
  any:
    - &rnnd
      name: rnnd
      module: vibe.algorithms.rnnd
      constructor: Rnnd
      singularity_image: rnnd
      base_args: ["@metric"]
      disabled: false
      run_groups:
        rnnd:
          args:
            layout: [auto, lean]
          query_args:
            beam: [10, 14, 20, 28, 40, 56, 80, 100, 120, 160, 224, 320, 448, 640, 1000, 2000]
    - <<: *rnnd
      name: rnnd-sample-queries
      ood: true
