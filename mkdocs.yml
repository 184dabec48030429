site_name: Piazzi
theme: readthedocs
strict: true
nav:
  - index.md
  - tutorial.md
  - modelling.md
  - tracing.md
  - solving.md
  - covariance.md
  - geometry.md
  - online.md
  - fitting.md
  - batches.md
  - distributed.md
  - from-ceres.md
  - drop-ins.md
  - rust.md
  - command-line.md
  - formats.md
  - performance.md
  - limits.md
  - architecture.md
  - reference.md
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
