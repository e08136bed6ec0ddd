site_name: ecops
site_description: Exact, composable operators for panel-data covariances, and the estimators built on them
use_directory_urls: false # so that site/index.html can be browsed without a server

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
extra_css: [style.css]

nav:
  - Home: index.md
  - tutorial.md
  - coming-from.md
  - Fit a model:
      - models.md
      - difference-in-differences.md
      - mixed-models.md
      - within-units.md
      - spatial.md
      - instruments.md
      - large-data.md
      - forecasting.md
      - sizes.md
  - Build your own:
      - write-an-estimator.md
      - gallery.md
      - samplers.md
      - operators.md
      - write-an-operator.md
  - Look up:
      - input.md
      - limits.md
      - mathematics.md
      - performance.md
      - architecture.md
  - Reference:
      - Public names: reference/index.md
      - reference/models.md
      - reference/results.md
      - reference/estimators.md
      - reference/covariances.md
      - reference/operators.md
      - reference/cross-products.md
      - reference/testing.md
      - reference/expressions.md
      - reference/dask.md
      - reference/sources.md

exclude_docs: "*.py"

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true } # the gallery includes its programs from examples/
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
