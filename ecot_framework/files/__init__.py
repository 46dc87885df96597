"""Tables as people save them, read without a silent guess; and output, written safely.

`table.read_tables` is the way in. `limits` loads each file's bytes, `formats` makes a `Sheet` of named columns from
them, and `column_typing` reads the columns of text as numbers or dates. A function's argument `name` is what the file
is called in messages, and `content` is its bytes.
"""
