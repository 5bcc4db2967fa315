"""From waveforms to drops and currents."""
