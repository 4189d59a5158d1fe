# Build with: mkdocs build --strict -f .mkdocs.yml
site_name: nonsmooth
site_description: Minimize functions with kinks, and prove the answer

theme:
  name: readthedocs
  navigation_depth: 3

nav:
  - Quick start: index.md
  - Gallery: gallery.md
  - Installing and releasing: installing.md
  - Guide:
      - Objectives: objectives.md
      - Constraints: constraints.md
      - Reading a result: results.md
      - Paths: paths.md
      - Choosing a method: methods.md
      - Linear models: linear-models.md
      - Your own terms: oracles.md
      - Storing: storing.md
      - Limits: limits.md
  - Tutorials:
      - tutorials/custom-oracle.md
      - tutorials/custom-line-search.md
      - tutorials/total-variation.md
      - tutorials/structured-svm.md
      - tutorials/lagrangian-relaxation.md
  - With other libraries:
      - Coming from scipy: scipy.md
      - Coming from CVXPY: cvxpy.md
      - Coming from scikit-learn: scikit-learn.md
      - JAX and PyTorch: autodiff.md
      - Plots: plots.md
      - Dask: dask.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - The paper's claims: paper.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
