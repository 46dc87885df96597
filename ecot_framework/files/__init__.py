"""Tables as people save them, read without a silent guess; and output, written safely.

`table.read_tables` is the way in. `limits` loads each file's bytes, `formats` makes a `Sheet` of named columns from
them, and `column_typing` reads the columns of text as numbers or dates. `stream` makes a sheet of each batch of rows
that arrives, and has it typed by the same code. A function's argument `name` is what the file is called in messages,
and `content` is its bytes.
"""
