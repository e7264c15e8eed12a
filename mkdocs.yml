site_name: epigrad
site_description: Differentiable epidemic models. Write one once, then simulate, analyse, fit and steer it.
# Links name files, so the built pages also open straight from a disk.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
watch: [src]
hooks: [docs/theme/hooks.py]
extra_css: [theme/manual.css]

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: blue grey
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]

plugins:
  - search:
      lang: [en, ja]
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/theme/docstrings.py]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - チュートリアル（日本語）: tutorial.ja.md
      - Coming from other tools: coming-from.md
  - Jobs:
      - Fit a wave:
          - data.md
          - fitting.md
          - parts.md
      - rt.md
      - chance.md
      - By age or region:
          - strata.md
          - together.md
      - forecasts.md
      - Choose a policy:
          - scenarios.md
          - policy.md
          - policy-uncertainty.md
          - policy-problems.md
      - economics.md
  - Keep and extend:
      - reports.md
      - studies.md
      - own.md
      - numpyro.md
  - Statistical model: statistical-model.md
  - Models:
      - models.md
      - analysis.md
      - models-network.md
      - models-classes.md
      - models-waning.md
      - models-sir.md
      - models-vaccine.md
      - departures.md
  - Evidence:
      - japan.md
      - validation.md
      - performance.md
  - Reference:
      - cli.md
      - Python:
          - All public names: api.md
          - reference/simulating.md
          - reference/fitting.md
          - reference/deciding.md
          - reference/results.md
          - reference/data.md
          - reference/models.md
          - reference/analysis.md
          - reference/processes.md
          - reference/likelihoods.md
          - reference/problems.md
          - reference/policies.md
          - reference/report.md
      - architecture.md
