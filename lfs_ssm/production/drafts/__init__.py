"""From new data to a vintage that is ready to store. Nothing here touches a folder."""
