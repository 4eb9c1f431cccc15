site_name: bayes-iohmm
site_description: Remaining life with credible bands, and maintenance decisions, from a fleet's sensor histories
use_directory_urls: false # so that the built site opens from a folder
exclude_docs: |
  site/*.py
  __pycache__/
hooks: [docs/site/root_files.py]

nav:
  - Home: README.md
  - Get a work list:
      - Tutorial: tutorial.md
      - data.md
      - records.md
      - knowledge.md
      - decisions.md
      - daily.md
      - monitor.md
      - parts.md
      - report.md
  - Know whether to trust it:
      - judging.md
      - warnings.md
      - results.md
      - datasets.md
  - Understand the model:
      - model.md
      - fitting.md
      - policy.md
      - formulas.md
      - pymc.md
      - paper.md
  - Look something up:
      - commands.md
      - api.md
      - glossary.md
      - scale.md
      - solver.md
      - CHANGELOG.md
  - Change the code:
      - architecture.md
      - CONTRIBUTING.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      primary: blue grey
      scheme: slate

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

extra_css:
  - https://cdn.jsdelivr.net/npm/katex@0.16/dist/katex.min.css
  - site/style.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/katex@0.16/dist/katex.min.js
  - site/math.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., solver]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: # What only the package itself uses.
              - "!^_"
              - "!^(of|summary|(to|from)_dataset)$"
              - "!^(require_outcomes|multiplicity|can_hold_out|stack|mention_unchecked|with_rows|with_sensors)$"
              - "!^(rewards|lead_steps|adviser|by_vectors|trackers|others|policies|solved|check_fits|waiting|steps_on_order)$"
            heading_level: 3
            inherited_members: true
            line_length: 90
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
