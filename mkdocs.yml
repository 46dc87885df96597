site_name: ECOT framework
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: false
            members_order: source
            filters: ["!^_"]
validation:
  anchors: warn
nav:
  - If you have data:
      - Quick start: index.md
      - What a conformal test is: concepts.md
      - Reading a result: results.md
      - Why a row was reported: reasons.md
      - Choosing an error rate: error-rates.md
      - Your data: data.md
      - When rows are not exchangeable: warnings.md
      - Choosing a method: methods.md
      - The default method: auto.md
      - A trained model: trained.md
      - Groups: groups.md
      - Clusters: clusters.md
      - Side data and positions: side-data.md
      - Selection by a response: response.md
      - Streams: streams.md
      - Text and images: text-and-images.md
      - From nonconform or PyOD: migrating.md
      - What combines with what: combinations.md
      - Speed and memory: performance.md
      - Upgrading: upgrading.md
  - If you have a new method:
      - Writing a score: tutorial.md
      - Gallery: gallery.md
      - Comparing methods: comparing.md
      - E-values: e-values.md
      - Other plugins: plugins.md
      - Guarantees: guarantees.md
      - Proofs: proofs.md
      - The paper reproduced: reproduction.md
  - If you work on the library:
      - Architecture: architecture.md
      - Algorithms: algorithms.md
      - Reference: reference.md
      - Docstrings: docstrings.md
exclude_docs: "*.py"
