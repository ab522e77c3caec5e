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
      - tutorials/first-forecast.md
      - app.md
  - Recipes:
      - tutorials/meter.md
      - tutorials/shop.md
      - tutorials/well.md
      - tutorials/sensor.md
      - tutorials/alerts.md
      - tutorials/fine-tuning.md
  - Guides:
      - Your data:
          - files.md
          - time.md
          - quantities.md
      - Forecast, clean and watch:
          - forecasting.md
          - covariates.md
          - evaluation.md
          - filtering.md
          - monitoring.md
      - Train and share:
          - training.md
          - hub.md
          - export.md
      - Other tools:
          - integrations.md
          - clusters.md
          - models.md
  - Method:
      - method.md
      - attention.md
  - Results:
      - results.md
      - benchmarks/README.md
      - Model cards:
          - model_cards/afa-base.md
          - model_cards/afa-small.md
          - model_cards/afa-tiny.md
          - model_cards/afa-filter.md
  - Reference:
      - commands.md
      - glossary.md
      - api.md
      - api/tables.md
      - api/models.md
      - api/attention.md
      - api/training.md
      - api/integrations.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
