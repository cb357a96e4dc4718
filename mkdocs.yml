site_name: jaxrom
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
use_directory_urls: false  # So that the site can be read from the disk.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - What you have:
      - A function: own-model.md
      - A step, or only data: simulators.md
      - Files: files.md
      - Mass matrices and constraints: mass-matrices.md
      - Command line: command-line.md
  - What reduce does: reduce.md
  - What you vary:
      - Signals, outputs and many parameters: inputs-and-outputs.md
      - Steady states: steady.md
      - Scaling out: scaling.md
  - Trust:
      - When to trust a model: trust.md
      - When reduce says no: reduce-says-no.md
      - Limits: limits.md
  - Handing a model on: export.md
  - Building by hand:
      - How to choose: choosing.md
      - Methods and notation: methods.md
      - Where APG comes from: apg.md
      - Tuning and training: tuning.md
      - Hyper-reduction: hyper-reduction.md
      - Folding: folding.md
      - Moving fronts: spaces.md
      - Learned models: learning.md
      - Errors and stability: analysis.md
  - Notebooks:
      - Your own model: notebooks/1-your-own-model.md
      - Three projections: notebooks/2-three-projections.md
      - Fitting a model: notebooks/3-tuning.md
      - The cylinder's wake: notebooks/4-cylinder-wake.md
      - Parameter recovery: notebooks/5-parameter-recovery.md
      - Uncertainty: notebooks/6-uncertainty.md
      - An outside simulator: notebooks/7-outside-simulator.md
      - Control: notebooks/8-control.md
  - Results:
      - Benchmarks: benchmarks.md
      - Sod, against the paper: sod.md
      - Cylinder, against the paper: cylinder.md
  - API reference: api.md
  - References: references.md
  - Contributing: contributing.md
extra_css: [style.css]
exclude_docs: tools/
hooks:
  - docs/tools/mathml.py
  - docs/tools/notebooks.py
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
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
