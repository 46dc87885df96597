"""Tables as people save them, read without a silent guess; and output, written safely."""
