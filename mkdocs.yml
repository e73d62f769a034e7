site_name: torchstarm
site_description: The ⋆M tensor algebra and its semidefinite programs, in PyTorch

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            members_order: __all__
            separate_signature: true
            show_root_full_path: false
            show_source: false

nav:
  - Start: index.md
  - Algebra:
      - algebra.md
      - linear-algebra.md
      - higher-order.md
      - estimators.md
  - Missing data:
      - completion.md
      - imputation.md
      - intervals.md
      - tables.md
      - files.md
      - command-line.md
  - Optimisation and learning:
      - semidefinite-programs.md
      - modelling.md
      - cvxpy.md
      - symmetry.md
      - sums-of-squares.md
      - learning.md
      - unrolled.md
      - training.md
  - Scale:
      - devices.md
      - compiled.md
      - large-tensors.md
      - distributed.md
      - benchmarks.md
  - Background:
      - paper.md
      - errata.md
      - migrating.md
      - architecture.md
  - Reference:
      - reference/torchstarm.md
      - reference/transforms.md
      - reference/linalg.md
      - reference/sdp.md
      - reference/symmetry.md
      - reference/sos.md
      - reference/nn.md
      - reference/estimators.md
      - reference/io.md
      - reference/datasets.md
      - reference/plot.md
