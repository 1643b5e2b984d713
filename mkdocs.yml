site_name: tvopt
site_description: Track CVXPY problems that change over time
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*
  !site/style.css

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - How to:
      - Speed up a CVXPY loop: loop.md
      - Use it in other libraries: libraries.md
      - Feed it data: signals.md
      - Solve every sample exactly: exact.md
      - Choose a running method: methods.md
      - Mend a slow or bad sample: troubleshooting.md
      - Find why there is no solution: conflicts.md
      - Differentiate the solution: derivatives.md
      - Run many scenarios, or a PyTorch layer: batches.md
      - Read the results: results.md
      - Save a run: storage.md
      - Compare methods: studies.md
      - Track on a network: networks.md
      - Try your own method: custom.md
  - Explanation:
      - Theory: theory.md
      - The status of a running method: status.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Reference:
      - API at a glance: api.md
      - Classes and functions: reference.md
      - Models and atoms: atoms.md
      - Contributing: contributing.md

theme:
  name: material
  font: false # would come from the network
  icon:
    logo: material/chart-bell-curve-cumulative
  palette:
    primary: blue grey
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"`/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
