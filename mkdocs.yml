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
  - Start: index.md
  - Write a method:
      - What a conformal test is: concepts.md
      - Writing a score: tutorial.md
      - Other plugins: plugins.md
      - A tester's rows, truth and answer: inputs-and-outputs.md
      - E-values: e-values.md
      - Gallery: gallery.md
  - Check it:
      - Checking a method: checking.md
      - Guarantees: guarantees.md
      - Proofs: proofs.md
      - What combines with what: combinations.md
  - Compare it:
      - The benchmark: benchmark.md
      - Comparing methods: comparing.md
      - The bundled methods: methods.md
      - The default method: auto.md
      - The paper reproduced: reproduction.md
      - Speed and memory: performance.md
  - Test your own data:
      - Testing your own rows: quick-start.md
      - Reading a result: results.md
      - Faults in tables and logs: relations.md
      - Why a row was reported: reasons.md
      - Choosing an error rate: error-rates.md
      - Your data: data.md
      - When rows are not exchangeable: warnings.md
      - A trained model: trained.md
      - Groups: groups.md
      - Clusters: clusters.md
      - Side data and positions: side-data.md
      - Selection by a response: response.md
      - Streams: streams.md
      - Text and images: text-and-images.md
      - From nonconform or PyOD: migrating.md
  - The library:
      - Reference: reference.md
      - Docstrings: docstrings.md
      - Upgrading: upgrading.md
      - Architecture: architecture.md
      - Algorithms: algorithms.md
exclude_docs: "*.py"
