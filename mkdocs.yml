site_name: bigcp
use_directory_urls: false  # so that site/index.html opens from the disk
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from the network
nav:
  - Home: index.md
  - guide.md
  - method.md
  - sensor.md
  - video.md
  - varying.md
  - microscopy.md
  - formats.md
  - instruments.md
  - clusters.md
  - performance.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
