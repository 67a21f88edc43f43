"""What every layer uses: compiling, memory, text, units and writing files."""
