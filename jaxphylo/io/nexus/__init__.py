"""NEXUS: its commands, then the matrix, the character sets and the trees that they hold."""
