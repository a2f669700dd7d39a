"""Files as people save them: in folders or zips, in any encoding, as text, YAML or JSON."""
