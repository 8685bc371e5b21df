site_name: gmki-jax
site_description: Bayesian inversion for expensive models with no gradient and several modes
site_dir: build/site
use_directory_urls: false  # so that the pages open from the disk

theme:
  name: material
  font: false  # Web fonts would come from another host.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

hooks: [docs/tools/hooks.py]
watch: [README.md, CONTRIBUTING.md, examples, gmki_jax]
exclude_docs: tools/
not_in_nav: |
  examples/
  citation.md
  licence.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            show_if_no_docstring: true
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            members: false  # The page lists the public ones.

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-fit.md
      - tutorials/field.md
      - tutorials/pest-case.md
      - tutorials/many-data-sets.md
  - How to:
      - how-to/solve.md
      - how-to/methods.md
      - how-to/priors.md
      - how-to/data.md
      - how-to/fields.md
      - how-to/budgets.md
      - how-to/warnings.md
      - how-to/simulators.md
      - how-to/checkpoints.md
      - how-to/programs.md
      - how-to/pest.md
      - how-to/jax.md
      - gpus.md
      - switching.md
      - how-to/paper.md
  - Explanation:
      - explanation/reliability.md
      - explanation/mathematics.md
      - explanation/auto.md
      - explanation/benchmarks.md
      - explanation/architecture.md
  - Reference:
      - reference/api.md
      - reference/command.md
      - reference/glossary.md
      - reference/examples.md
      - reference/sizes.md
      - reference/limits.md
      - reference/pest-formats.md
      - reference/tables-auto.md
      - reference/tables-fields.md
      - reference/tables-gmki.md
  - Contributing: contributing.md
