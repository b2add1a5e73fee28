site_name: rsfw_jax
site_description: Certified smooth convex minimisation under constraints in JAX
use_directory_urls: false  # So that the site also works from a folder.
exclude_docs: theme/*.py
hooks: [docs/theme/hooks.py]
watch: [README.md, examples, notebooks, rsfw_jax]
extra_css: [theme/extra.css]

theme:
  name: material
  font: false
  features: [navigation.tabs, toc.integrate, navigation.footer, content.code.copy, search.highlight]
  palette: {primary: blue grey}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            inherited_members: [__init__]
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

markdown_extensions:
  - pymdownx.betterem
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: |
  /LICENSE.md
  /results/
  /scripts/

nav:
  - Get started:
      - Overview: index.md
      - A first solve: getting-started.md
      - From your problem to a call: problems.md
      - Terms: glossary.md
      - Changes: CHANGELOG.md
  - Examples:
      - Portfolio: examples/portfolio.md
      - The lasso and its path: examples/lasso.md
      - Matrix completion: examples/completion.md
      - A controller: examples/controller.md
      - A solver as a layer: examples/layer.md
      - Deblurring: examples/deblurring.md
      - Trust regions and natural gradients: examples/trust-region.md
      - Kernels: examples/kernels.md
      - A classifier with a robust radius: examples/lipschitz.md
      - Training a network: notebooks/03_optax_training.md
      - A regularisation path: examples/sweeps.md
      - A sweep over seeds: notebooks/02_higgs_sweep.md
      - A KL ball: examples/kl-ball.md
      - Adversarial perturbations: examples/adversarial.md
  - Guide:
      - The solver: interface.md
      - projected.md
      - constraints.md
      - designs.md
      - choosing.md
      - sweeps.md
      - optax.md
      - stochastic.md
      - derivatives.md
      - gpu.md
  - How it works:
      - Sections, in pictures: notebooks/01_first_solve.md
      - method.md
      - rounding.md
      - theory.md
  - Benchmarks:
      - benchmarks.md
      - One ball or ellipsoid: benchmarks/results/suite.md
      - Several constraints: benchmarks/results/constraints.md
      - Sparse and low-rank sets: benchmarks/results/projected.md
      - Large data: benchmarks/results/large-data.md
      - Training: benchmarks/results/training.md
  - The paper:
      - reproduction.md
      - The fixed-L experiment: notebooks/05_fixed_l.md
      - data.md
  - Reference:
      - reference/solving.md
      - reference/sets.md
      - reference/objectives.md
      - reference/methods.md
      - reference/extend.md
      - reference/theory.md
      - reference/experiments.md
  - Extending:
      - extending.md
      - A set from its oracles: notebooks/04_your_own_constraint.md
      - architecture.md
      - Contributing: CONTRIBUTING.md
