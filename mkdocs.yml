site_name: afa_hf
site_description: Forecasts and filtered signals with honest uncertainty, from uneven, gappy, noisy measurements
# The pages open from a folder, and load nothing from the network. Search needs `mkdocs serve`.
use_directory_urls: false
exclude_docs: /hooks/
hooks: [docs/hooks/pages.py]
watch: [src, model_cards, CONTRIBUTING.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve-cumulative
  palette:
    primary: white
    accent: blue
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, toc.follow]
extra:
  generator: false
extra_css: [site.css]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: null
            extensions: [docs/hooks/docstrings.py]
            filters: ["!^_", "^__call__$"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - install.md
      - app.md
  - Tutorials:
      - tutorials/first-forecast.md
      - Recipes:
          - tutorials/meter.md
          - tutorials/shop.md
          - tutorials/well.md
          - tutorials/sensor.md
          - tutorials/fine-tuning.md
  - Reference:
      - commands.md
      - Your data:
          - files.md
          - time.md
          - quantities.md
      - Forecasting and filtering:
          - forecasting.md
          - covariates.md
          - evaluation.md
          - filtering.md
      - Training and sharing:
          - training.md
          - distributed.md
          - hub.md
          - export.md
      - Other tools:
          - Other libraries: integrations.md
          - clusters.md
      - Models and layers:
          - forecaster.md
          - denoiser.md
          - estimator.md
          - attention.md
      - glossary.md
  - API:
      - api.md
      - api/tables.md
      - api/models.md
      - api/attention.md
      - api/training.md
      - api/integrations.md
  - Method:
      - method.md
      - attention-method.md
      - forecaster-method.md
      - denoiser-method.md
      - estimator-method.md
      - reference-forms.md
  - Results:
      - benchmarks.md
      - yardsticks.md
      - performance.md
      - Model cards:
          - model_cards/afa-small.md
          - model_cards/afa-tiny.md
          - model_cards/afa-filter.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
