"""Tables as people save them: text, workbooks and their cells."""
