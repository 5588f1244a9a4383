"""Tables about taxa, as a spreadsheet saves them."""
