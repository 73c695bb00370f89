site_name: jaxsplit
site_description: Operator-splitting solvers in JAX
use_directory_urls: false # so that the built pages also open as files
exclude_docs: "*.py\n__pycache__"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: examples/

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [] }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            extensions: [docs/hooks.py:Signatures]
            heading_level: 3
            members: false
            separate_signature: true
            merge_init_into_class: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - jaxsplit: index.md
  - tutorial.md
  - papers.md
  - gallery.md
  - How to:
      - sweeps.md
      - differentiation.md
      - learned.md
      - imaging.md
      - cvxpy.md
      - scikit-learn.md
      - choosing.md
      - slow.md
      - not_converged.md
      - devices.md
      - extending.md
      - migrating.md
  - Reference:
      - reference.md
      - planning.md
      - benchmarks.md
  - Methods:
      - methods/working_set.md
      - methods/interior_point.md
      - methods/primal_dual.md
      - methods/prox_gradient.md
      - methods/admm.md
      - methods/guarded_admm.md
      - methods/regularized_admm.md
      - methods/mnorm_admm.md
      - methods/abs_admm.md
      - methods/inexact_alm.md
      - methods/linearized_admm.md
      - methods/reweighted_l1.md
      - methods/alm.md
      - methods/sparse_factor.md
  - CHANGELOG.md
  - Inside:
      - architecture.md
      - development.md
