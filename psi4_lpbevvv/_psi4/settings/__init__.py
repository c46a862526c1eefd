"""Our methods and options, and the settings that are known to be right."""
