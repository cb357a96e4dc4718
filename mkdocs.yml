site_name: jaxrom
theme:
  name: material
  font: false
nav:
  - index.md
  - Your own model: own-model.md
  - Methods and notation: methods.md
  - Tuning: tuning.md
  - Hyper-reduction: hyper-reduction.md
  - Moving fronts: spaces.md
  - Folding: folding.md
  - Errors and stability: analysis.md
  - Scaling out: scaling.md
  - Files: files.md
  - Command line: command-line.md
  - Against the paper:
      - Sod: sod.md
      - Cylinder: cylinder.md
  - Benchmarks: benchmarks.md
  - Limits: limits.md
  - API reference: api.md
  - Contributing: contributing.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
