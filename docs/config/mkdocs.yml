site_name: jmcm
site_description: Joint mean-covariance models for longitudinal data
docs_dir: ..
site_dir: ../../site
exclude_docs: |
  /config/
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
            inherited_members: true
            filters: ["!^_"]
nav:
  - Tutorials:
      - index.md
      - map.md
      - idea.md
      - covariance.md
      - responses.md
      - trial.md
      - families.md
      - curves.md
  - Guides:
      - choosing.md
      - formulas.md
      - data.md
      - schedules.md
      - dropout.md
      - censoring.md
      - random-effects.md
      - inference.md
      - tables.md
      - smoothing.md
      - kernels.md
      - prediction.md
      - saving.md
      - from-r.md
  - Reproductions:
      - cattle.md
      - cd4.md
      - studies.md
      - performance.md
  - Reference:
      - reference.md
      - methods.md
      - limits.md
      - references.md
      - architecture.md
      - contributing.md
