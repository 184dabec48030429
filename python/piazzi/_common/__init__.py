"""What every subject uses: type names, conversions, tables and the native module's records."""
