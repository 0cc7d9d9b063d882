site_name: infimum
site_description: Random search for global optimisation on JAX, with statistics about the answer
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [wide.css]
hooks: [.ci/formulas.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # Formulas become MathML, so the site needs no script or network to show them.
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_source: true}
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [.ci/docstrings.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Solving:
      - choosing-a-method.md
      - fitting.md
      - constraints.md
      - pipelines.md
      - steps.md
      - partners.md
      - long-searches.md
      - error-bar.md
      - proof.md
      - store.md
  - Studying:
      - studies.md
      - adding-a-method.md
      - benchmarks.md
      - rare-failures.md
      - reproduction.md
      - sources.md
  - Measurements:
      - performance.md
      - search-quality.md
      - gpu.md
  - Notebooks:
      - notebooks/1-getting-started.ipynb
      - notebooks/2-complexity.ipynb
      - notebooks/3-error-bar.ipynb
      - notebooks/4-constraints-and-noise.ipynb
      - notebooks/5-your-own-method.ipynb
      - notebooks/6-many-fits.ipynb
      - notebooks/7-slow-simulator.ipynb
      - notebooks/8-benchmark.ipynb
  - Reference:
      - reference/calls.md
      - reference/results.md
      - reference/domains.md
      - reference/methods.md
      - reference/modules.md
      - protocol.md
      - formats.md
      - architecture.md
