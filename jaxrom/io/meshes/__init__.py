"""Files that hold fields on a mesh. Each format lists its fields, which are read step by step."""
