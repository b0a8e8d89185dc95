"""The compiled loops. Machine code is cached under all of this folder, so a kernel uses nothing from outside it."""
