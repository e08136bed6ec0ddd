site_name: ecops
site_description: Exact, composable operators for panel-data covariances, and the estimators built on them
use_directory_urls: false # so that site/index.html can be browsed without a server

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - index.md
  - tutorial.md
  - How to:
      - difference-in-differences.md
      - write-an-estimator.md
      - write-an-operator.md
      - Large data: large-data.md
      - coming-from.md
  - Topics:
      - models.md
      - mixed-models.md
      - instruments.md
      - operators.md
      - input.md
      - limits.md
      - sizes.md
      - mathematics.md
      - performance.md
      - architecture.md
  - Reference:
      - Overview: reference/index.md
      - reference/models.md
      - reference/results.md
      - reference/estimators.md
      - reference/covariances.md
      - reference/operators.md
      - reference/cross-products.md
      - reference/testing.md

validation:
  omitted_files: warn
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
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
