format: jb-book
root: book/index
parts:
  - caption: Reference
    chapters:
      - file: book/reference/formats
      - file: book/reference/ge
      - file: book/reference/data
      - file: book/reference/simulation
      - file: book/reference/writing-chapters
