"""Tables as people save them. The format is recognised from a file's content, not from its name."""
