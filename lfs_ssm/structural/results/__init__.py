"""From estimates to labelled tables, text and exports."""
