# `make docs` builds the manual. scripts/manual/hooks.py adds the generated pages.
site_name: nonignorable
site_description: Small-area estimates for surveys with nonresponse
site_dir: out/site
strict: true
use_directory_urls: false  # So that the site opens from a folder, with no server.
hooks: [scripts/manual/hooks.py]
extra_css: [style.css]
extra:
  generator: false

theme:
  name: material
  font: false  # Nothing is fetched from a network.
  palette: {primary: blue grey, accent: indigo}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
      - gallery.md
      - glossary.md
  - How to:
      - Bring your data: [input.md, designs.md, estimates.md, categories.md]
      - Allow for nonresponse: [bounds.md, shift.md, choosing-the-shift.md, count-models.md]
      - Model other surveys:
          [multilevel.md, selection.md, percentiles.md, repeated.md, neighbours.md]
      - Fit and check: [fitting.md, comparison.md, derived.md, pymc-and-arviz.md, studies.md]
      - Hand on results: [report.md, plots.md, maps.md, export.md, saved-fits.md]
  - Course: []
  - Reference: [api.md, command-line.md, architecture.md]
  - Evidence: [replications.md, speed.md]
