site_name: igjax
site_description: Differentiable copulas in JAX
strict: true
use_directory_urls: false # so that the site also opens from disk
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

hooks: [docs/mathml.py]
extra_css: [mathml.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/api/fields.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members: false
            members_order: source
            filters: ["!^_"]

nav:
  - Home: index.md
  - getting-started.md
  - Whole jobs:
      - return-periods.md
      - maps.md
      - value-at-risk.md
      - capital.md
      - rainfall.md
      - garch.md
      - thresholds.md
      - markov.md
  - How to:
      - choosing.md
      - fitting.md
      - untidy.md
      - time-series.md
      - models.md
      - many.md
      - numpyro.md
      - risk.md
      - regression.md
      - frames.md
      - plots.md
      - saving.md
      - scale.md
      - generators.md
      - own-family.md
      - from-r.md
  - Families:
      - copulas.md
      - ig.md
      - archimedean.md
      - pairs.md
      - liouville.md
      - trees.md
      - vines.md
      - factors.md
      - elliptical.md
      - nonparametric.md
  - Explanation:
      - accuracy.md
      - compiling.md
      - validation.md
      - performance.md
  - Reference:
      - api/copulas.md
      - api/inference.md
      - api/models.md
      - api/regression.md
      - api/generators.md
      - api/tools.md
      - special.md
  - Development:
      - architecture.md
      - contributing.md
