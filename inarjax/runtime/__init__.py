"""Where and how the work runs: threads, devices, compiled programs and optional packages."""
