"""From files of any format, long or wide, to a panel or a table of moments."""
