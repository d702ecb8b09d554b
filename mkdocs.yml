site_name: grahtp
site_description: Fast phase retrieval for optics, imaging and radio
site_dir: build/site

nav:
  - Home: index.md
  - Jobs:
      - tutorial.md
      - beams.md
      - dense.md
      - priors.md
      - calibration.md
      - fourier.md
      - bragg.md
      - holography.md
      - wavefronts.md
      - batches.md
      - readings.md
      - command-line.md
  - Understanding a result:
      - verdict.md
      - failures.md
      - instrument.md
      - glossary.md
  - Guides:
      - install.md
      - clusters.md
      - files.md
      - pictures.md
      - matlab.md
      - extending.md
  - Methods and measurements:
      - auto.md
      - methods.md
      - performance.md
      - paper.md
  - API reference:
      - Overview: api.md
      - api/solve.md
      - api/result.md
      - api/calibrate.md
      - api/operators.md
      - api/priors.md
      - api/methods.md
      - api/kernels.md
      - api/metrics.md
      - api/problems.md
      - api/sweep.md
      - api/io.md
      - api/plot.md
      - api/flags.md
  - Development:
      - architecture.md
      - changelog.md

not_in_nav: /source/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - tools/manual.py

theme:
  name: material
  font: false
  icon:
    logo: material/waveform
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Use the dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Use the light theme}

extra:
  # The offline plugin would fetch a script from the web unless one here is named "iframe-worker".
  polyfills: [assets/iframe-worker.js]

extra_css:
  - assets/manual.css

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-.,:()\[\]="]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            line_length: 80
            members: false  # a page names the members that it shows
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
