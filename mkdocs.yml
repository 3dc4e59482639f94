site_name: airi-lightning
site_dir: build/site
use_directory_urls: false  # So that the built pages open from disk.
hooks: [docs/site_hook.py]
watch: [README.md, CHANGELOG.md, airi_lightning]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            unwrap_annotated: true
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]

not_in_nav: /experiments/results/

nav:
  - Home: README.md
  - Your first image: docs/first-image.md
  - Making images:
      - docs/imaging.md
      - docs/measuring.md
      - docs/calibration.md
      - docs/polarisation.md
      - docs/bands.md
      - docs/cubes.md
      - Predicting: docs/predict.md
      - Applying gains: docs/apply.md
      - docs/python.md
  - Research:
      - Tutorial: docs/tutorial.md
      - A residual series: docs/examples/residual-series.md
      - docs/training.md
      - docs/experiments.md
      - docs/paper.md
      - docs/gpus.md
  - Reference:
      - docs/outputs.md
      - docs/warnings.md
      - docs/limits.md
      - docs/formats.md
      - docs/methods.md
      - docs/glossary.md
      - docs/api.md
      - data/README.md
  - About:
      - docs/results.md
      - experiments/README.md
      - docs/design.md
      - docs/architecture.md
      - CHANGELOG.md
