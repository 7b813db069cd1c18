"""Finding, reading and installing atlases and templates."""
