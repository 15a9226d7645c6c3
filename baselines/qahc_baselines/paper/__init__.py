"""The pump controllers of Elsherif, Kazma and Taha. docs/paper.md maps their equations to these files."""
