"""The store of vintages, the files beside it, and a vintage reopened and shown."""
