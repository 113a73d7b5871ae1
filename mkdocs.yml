site_name: lowrank-lyap
theme:
  name: material
  font: false
nav:
  - Overview: index.md
  - installation.md
  - equations.md
  - methods.md
  - units.md
  - constraints.md
  - meshes.md
  - noise.md
  - sources.md
  - stability.md
  - control.md
  - paper.md
  - reduction.md
  - model-files.md
  - files.md
  - clusters.md
  - performance.md
  - examples.md
  - architecture.md
  - api.md
exclude_docs: |
  /mathml.py
  __pycache__/
extra_css:
  - style.css
hooks:
  - docs/mathml.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warnings: false}
            merge_init_into_class: true
            show_source: false
            show_bases: false
            show_root_heading: true
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: docs, check_paths: true}
