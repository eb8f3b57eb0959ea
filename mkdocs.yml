# The manual as a site. `make docs` builds it into site/ with Zensical, which reads this file.
site_name: jaxsddp
site_description: Stochastic Dual Dynamic Programming on batched LP kernels in JAX
use_directory_urls: false  # so that the site also opens from a folder

nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - glossary.md
  - Hydrothermal planning:
      - case-format.md
      - equipment.md
      - spreadsheets.md
      - inflows.md
      - decks.md
      - jade.md
      - what-if.md
      - runs.md
      - report.md
  - Your own problem:
      - modelling.md
      - integers.md
      - lattices.md
      - saddle.md
      - formats.md
      - smps.md
      - linopy-pyomo.md
      - pypsa.md
  - The method:
      - algorithm.md
      - methods.md
      - risk.md
      - when-to-stop.md
      - gradients.md
      - extending.md
      - solvers.md
      - cluster.md
      - benchmarks.md
      - batchlp.md
      - performance.md
      - studies.md
  - Reference:
      - api.md
      - reference/jaxsddp.md
      - reference/hydro.md
      - reference/inflows.md
      - reference/formats.md
      - reference/interop.md
      - reference/runs.md
      - reference/report.md
      - reference/bench.md
      - reference/batchlp.md
      - architecture.md

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tools.mathml

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            docstring_section_style: list
            extensions: [griffe_public_redundant_aliases]  # a stub exports a name by `import X as X`
            filters: ["!^_"]
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
