site_name: xvajax
site_dir: build/manual
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [formulas.css]
hooks: [mkdocs_hooks/formulas.py, mkdocs_hooks/reference.py]
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_source: false
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - Tutorial: [first-steps.md, python.md, building-blocks.md]
  - How to: [tables.md, ore.md, hedging.md, booking.md, backtest.md, desk.md, payoffs.md, extending.md, profile.md, verify.md, scale.md, changes.md]
  - Reference:
      - jobs.md
      - conventions.md
      - quotes.md
      - smiles.md
      - trades.md
      - options.md
      - agreements.md
      - models.md
      - credit.md
      - capital.md
      - bank.md
      - results.md
      - warnings.md
      - columns.md
      - settings.md
      - api.md
  - Methods: [methods.md, validation.md, performance.md, architecture.md, development.md]
