"""FDK for a linac's cone beam, static or gated."""
