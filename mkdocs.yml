site_name: lcjax
site_description: Robust log-concave fits to thousands of one-dimensional datasets at once, in JAX
site_dir: build/site
use_directory_urls: false # so the site also opens from disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, examples, lcjax]
extra_css: [style.css]

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [navigation.tabs, navigation.footer, toc.integrate, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # several may share a line
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
  - Guides:
      - guides/fitting.md
      - guides/pooling.md
      - Any row: guides/rows.md
      - Real data: guides/real-data.md
      - Censored data: guides/intervals.md
      - guides/scaling.md
      - guides/outliers.md
      - guides/distributions.md
      - guides/log-concavity.md
      - guides/jax-models.md
      - guides/gradients.md
      - guides/scikit-learn.md
  - Reference:
      - api/fitting.md
      - api/results.md
      - api/distributions.md
      - api/integrations.md
      - The command: command.md
      - file-format.md
      - CHANGELOG.md
  - Measurements:
      - measurements/real-tables.md
      - measurements/rows.md
      - measurements/accuracy.md
      - measurements/intervals.md
      - measurements/calibration.md
      - measurements/gradients.md
      - measurements/transformer.md
      - measurements/performance.md
      - measurements/gpu.md
      - measurements/guarantee.md
  - Internals:
      - contributing.md
      - internals/glossary.md
      - internals/algorithm.md
      - internals/estimators.md
      - internals/regression.md
      - internals/scores.md
      - internals/guarantee.md

not_in_nav: |
  examples/*
  lcjax/
