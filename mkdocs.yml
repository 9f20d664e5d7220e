site_name: bayesdyn
site_description: Estimate how people's earnings move over time
use_directory_urls: false
strict: true
validation: { anchors: warn }
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false # no request leaves the site
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            extensions: [docs/site_hooks.py:MarkdownDocstrings]
            filters: ["!^_", "!^estimate_(?!smm)"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - index.md
      - getting-started.md
      - trust.md
      - cautions.md
      - stata.md
  - Data:
      - data.md
      - preparation.md
      - facts.md
      - large-data.md
      - published-moments.md
      - published-processes.md
  - Models:
      - comparing-models.md
      - error-components.md
      - nonlinear-persistence.md
      - mixture-shocks.md
      - consumption.md
      - rank-copula.md
      - infrequent-shocks.md
      - latent-matching.md
  - Results:
      - groups.md
      - forecasts.md
      - markov-chains.md
      - pymc.md
      - saved-fits.md
  - Reference:
      - command-line.md
      - api.md
      - reference.md
      - codes.md
      - formats.md
      - moment-tables.md
      - notation.md
      - calibration.md
      - replication.md
      - benchmarks.md
      - upgrading.md
      - extending.md
      - contributing.md
      - numerics.md
