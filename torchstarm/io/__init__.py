"""Read and write tensors as height × width × (band or frame), or with all their axes."""

from torchstarm.io._load import load
from torchstarm.io._save import save

__all__ = ["load", "save"]
