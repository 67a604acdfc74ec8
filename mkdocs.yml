site_name: tomodsm
site_description: The Direct Sampling Method for TomoPy and ASTRA
use_directory_urls: false  # So that the site also opens from a folder.
theme:
  name: readthedocs
  highlightjs: false  # So that nothing is fetched from elsewhere.
nav:
  - index.md
  - Using it:
      - install.md
      - first-scan.md
      - symptoms.md
      - viewer.md
      - settings.md
      - files.md
      - preparation.md
      - calibration.md
      - measuring.md
      - series.md
      - cone.md
      - trajectories.md
      - hosts.md
      - cluster.md
      - changelog.md
  - Reference:
      - geometry.md
      - method.md
      - quality.md
      - speed.md
      - paper.md
      - api.md
  - For contributors:
      - architecture.md
markdown_extensions:
  - tables
  - toc
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            show_if_no_docstring: false
            filters: ["^(add|image|as_options|laminography|helix|summary)$"]
