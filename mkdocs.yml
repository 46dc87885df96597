site_name: ECOT framework
theme:
  name: readthedocs
  highlightjs: false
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
nav:
  - Quick start: index.md
  - What a conformal test is: concepts.md
  - Reading a result: results.md
  - Choosing a method: methods.md
  - The default method: auto.md
  - Your data: data.md
  - When rows are not exchangeable: warnings.md
  - What combines with what: combinations.md
  - A trained model: trained.md
  - Groups: groups.md
  - Selection by a response: response.md
  - Text and images: text-and-images.md
  - E-values: e-values.md
  - From nonconform or PyOD: migrating.md
  - Writing a score: tutorial.md
  - Other plugins: plugins.md
  - Comparing methods: comparing.md
  - Guarantees: guarantees.md
  - Architecture: architecture.md
  - Algorithms: algorithms.md
  - The paper reproduced: reproduction.md
  - Speed and memory: performance.md
  - Reference: reference.md
  - Docstrings: docstrings.md
exclude_docs: "*.py"
