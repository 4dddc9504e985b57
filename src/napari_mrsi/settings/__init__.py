"""The declarations of all settings that a user can give. This package is private."""
